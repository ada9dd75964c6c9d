# All 40 CelebA attributes at the FLOPs of four celeba9-small networks: a shared trunk and four branches.
# For a sample of about 12,000 faces on a CPU. Needs --data.root.
format: 1
defaults: 4
groups: 4
data:
  class_path: mtg.data.CelebA
  init_args:
    attributes: "*"
    size: 40
    batch_size: 64
    augmentation: {flip: true}
backbone:
  class_path: mtg.models.SmallResNet
  init_args: {widths: [28, 56, 32], stride: 2}
trunk: layers.1
optimizer: {lr: 0.003, weight_decay: 1.0}
trainer: {max_epochs: 10}
