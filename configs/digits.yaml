# Three 8×8 digits as three channels, with three tasks each. The right grouping is by channel.
format: 1
defaults: 4
groups: 3
data:
  class_path: mtg.data.Digits
backbone:
  class_path: mtg.models.SmallResNet
  init_args: {widths: [8], stride: 1}
optimizer: {lr: 0.01}
trainer: {max_epochs: 10}
