# From the checkout: mtg fit --config examples/tweeteval.yaml --data.path tweeteval.csv.gz
groups: 2
data:
  class_path: examples.tweeteval.TweetEval
  init_args: {batch_size: 32}
stem: {class_path: examples.tweeteval.LowerLayers}
backbone: {class_path: examples.tweeteval.AdaptedLayers}
optimizer: {lr: 0.004, weight_decay: 0.01}
trainer: {max_epochs: 1, precision: 32-true}
