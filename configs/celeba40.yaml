# All 40 CelebA attributes, with the recipe of celeba9. Needs --data.root.
format: 1
defaults: 4
groups: 5
data:
  class_path: mtg.data.CelebA
  init_args: {attributes: "*", size: 64, batch_size: 256}
backbone:
  class_path: mtg.models.DmtgResNet
  init_args: {width: 64}
serve: one  # as published
optimizer: {lr: 0.0008, schedule: plateau}
trainer: {max_epochs: 100}
