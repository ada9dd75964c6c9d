format: 1
defaults: 4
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
  class_path: mtg.data.Images
  init_args:
    root: photos.zip
    labels: photos.csv
    targets: null
    file_column: null
    val_labels: null
    test_labels: null
    size: 32
    augmentation:
      flip: false
      shift: 0
      brightness: 0.0
      contrast: 0.0
    bit_depth: null
    bands: null
    pixel_range: null
    ignore: ''
    kinds: null
    split_column: null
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
    rules: 4
    batch_size: 8
    batch_size_is: global
    num_workers: 0
backbone:
  class_path: mtg.models.ImageEncoder
  init_args:
    name: encoder
    width: 16
    dropout: 0.3
    fine_tune: 0
stem: null
loss:
  class_path: mtg.training.Loss
  init_args:
    class_weights: false
optimizer:
  lr: 0.02
  weight_decay: 1.0
  schedule: cosine
  warmup: 0.1
  patience: 10
  reference_steps: null
lr_scheduler: null
model: null
task_losses: null
together: null
apart: null
trunk: null
freeze_trunk: false
linear_path: false
forest: false
heads: own
relative_loss: true
serve: auto
tune: null
trial_steps: null
metrics: []
monitor: loss
trainer:
  max_epochs: 6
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
