# A folder of images and a folder of maps for each task. Needs --data.root and --data.maps.
format: 1
defaults: 4
groups: 2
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
