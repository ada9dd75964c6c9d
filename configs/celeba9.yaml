# The published CelebA-9 recipe (Gao et al., ICML 2024). Needs --data.root, and a GPU to be quick.
format: 1
defaults: 4
groups: 3
data:
  class_path: mtg.data.CelebA
  init_args: {size: 64, batch_size: 256}
backbone:
  class_path: mtg.models.DmtgResNet
  init_args: {width: 64}
serve: one  # as published
optimizer: {lr: 0.0008, schedule: plateau}
trainer: {max_epochs: 100}
