# NYUv2 or Cityscapes as MTAN and LibMTL store them, for a GPU. Needs --data.root.
format: 1
defaults: 4
groups: 2
data:
  class_path: mtg.data.NYUv2
  init_args:
    batch_size: 4
    val_fraction: 0.1
    augmentation: {flip: true, zoom: 1.5}
backbone:
  class_path: mtg.models.EncoderDecoder
  init_args: {encoder: resnet18, pretrained: true}
optimizer: {lr: 0.0003, weight_decay: 0.01}
trainer: {max_epochs: 100}
