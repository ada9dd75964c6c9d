format: 1
defaults: 3
method: stch-set
method_args:
  mu:
    start: 1.0
    end: null
    shape: geometric
    until: 1.0
  inner_mu:
    start: 0.5
    end: 0.2
    shape: geometric
    until: 1.0
  memory: 0.95
  prior: 0.5
  probe_at: 0.3
  distil: 3.0
  looks: 2
  patience: 5
  floor: 0.0
  route: null
  preference: null
  ideal: null
groups: 2
seed: 0
data:
  class_path: mtg.data.Dense
  init_args:
    root: scenes.zip
    maps:
      parts:
        kind: segmentation
        classes:
        - sky
        - wall
        - floor
        first_class: 1
        ignore: 0
      depth:
        kind: depth
        scale: 0.001
    images: image
    size: 13
    augmentation:
      flip: true
      shift: 0
      brightness: 0.0
      contrast: 0.0
      zoom: 1.0
    labels: scenes.csv
    targets: null
    file_column: null
    bands: null
    pixel_range: null
    ignore: ''
    kinds: null
    split_column: split
    group_column: null
    val_fraction: 0.15
    test_fraction: 0.15
    split_seed: 0
    stratify: true
    tags: ''
    positive: null
    label_map: null
    missing: null
    encoding: null
    legacy_reading: false
    task_column: null
    time_column: null
    log_targets: false
    rules: 3
    batch_size: 3
    batch_size_is: global
    num_workers: 0
backbone:
  class_path: mtg.models.UNet
  init_args:
    width: 2
    levels: 2
    convolutions: 1
stem: null
loss:
  class_path: mtg.training.Loss
  init_args:
    class_weights: false
optimizer:
  lr: 0.1
  weight_decay: 0.05
  schedule: cosine
  warmup: 0.1
  patience: 10
lr_scheduler: null
trunk: null
freeze_trunk: false
linear_path: false
heads: own
relative_loss: true
tune: null
metrics: []
monitor: loss
trainer:
  max_epochs: 10
  max_steps: -1
  min_epochs: null
  min_steps: null
  fast_dev_run: false
  accelerator: cpu
  devices: null
  num_nodes: null
  strategy: auto
  precision: 32-true
  sync_batchnorm: false
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  limit_train_batches: null
  limit_val_batches: null
  val_check_interval: null
  deterministic: false
  benchmark: null
  detect_anomaly: false
  checkpoint_minutes: 10.0
  logger: null
  log_every_n_steps: 10
  callbacks: []
  profiler: null
  enable_progress_bar: false
