# CelebA-9 in a minute or two on a laptop, for a sample of about 12,000 faces. Needs --data.root.
format: 1
defaults: 4
groups: 3
data:
  class_path: mtg.data.CelebA
  init_args:
    size: 40
    batch_size: 64
    augmentation: {flip: true}
backbone:
  class_path: mtg.models.SmallResNet
  init_args: {widths: [16, 32, 32], stride: 2}
optimizer: {lr: 0.003, weight_decay: 1.0}
trainer: {max_epochs: 6}
