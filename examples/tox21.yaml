# From the checkout: mtg fit --config table --config examples/tox21.yaml --data.path tox21.csv.gz
data:
  class_path: examples.tox21.Tox21
  init_args:
    buckets: 2048
    longest: 4
# 2,048 sparse features are soon memorised.
backbone: {members: 1, width: 192, gates: false, task_embedding: 0, input_dropout: 0.3}
optimizer: {lr: 0.003, weight_decay: 1.0}
trainer: {max_epochs: 12}
serve: one
tune: null
