# Images, and K small poolers on one frozen, pretrained encoder. Needs --data.root, and the `vision` extra.
format: 1
defaults: 4
groups: 3
data:
  class_path: mtg.data.Images
  init_args: {size: 112, batch_size: 64}
backbone:
  class_path: mtg.models.ImageEncoder
optimizer: {lr: 0.003, weight_decay: 1.0}
trainer: {max_epochs: short, precision: 32-true}
