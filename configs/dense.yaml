# A folder of images and a folder of maps for each task. Needs --data.root and --data.maps.
format: 1
defaults: 2
groups: 2
# The tasks' losses differ tenfold, so weigh them equally and keep the large ones out of the other groups.
method_args: {mu: 100, prior: 2, probe_at: 0.1}
data:
  class_path: mtg.data.Dense
  init_args:
    size: 128
    batch_size: 8
    augmentation: {flip: true}  # turn it off where left and right matter
backbone:
  class_path: mtg.models.UNet
  init_args: {width: 16, levels: 5}
optimizer: {lr: 0.005, weight_decay: 0.05}
trainer: {max_epochs: 30}
