# Five tasks on a sample of 654 NYUv2 images, in a minute or two on a laptop. Needs --data.root.
format: 1
defaults: 4
groups: 2
data:
  class_path: mtg.data.Dense
  init_args:
    maps:
      seg13: {kind: segmentation, classes: 13, first_class: 1, ignore: 0}
      seg40: {kind: segmentation, classes: 40, first_class: 1, ignore: 0}
      depth: depth
      edges: pixel_regression
      keypoints: pixel_regression
    size: [48, 64]
    batch_size: 8
    augmentation: {flip: true}
backbone:
  class_path: mtg.models.UNet
  init_args: {width: 8, convolutions: 1}
optimizer: {lr: 0.02, weight_decay: 0.4}
trainer: {max_epochs: 18}
