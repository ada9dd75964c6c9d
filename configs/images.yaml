# A folder or zip file of images and a table of labels. Needs --data.root and --data.labels.
format: 1
defaults: 4
groups: 3
data:
  class_path: mtg.data.Images
  init_args:
    size: 48
    batch_size: 64
    augmentation: {flip: true}  # turn it off where left and right matter
backbone:
  class_path: mtg.models.SmallResNet
  init_args: {widths: [16, 32, 48], stride: 2, dropout: 0.2}
optimizer: {lr: 0.01, weight_decay: 0.2}
trainer: {max_epochs: 10}
