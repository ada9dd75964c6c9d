format: 1
defaults: 3
method: pcgrad
method_args:
  every: 16
  heads: false
groups: 2
seed: 0
data:
  class_path: mtg.data.Table
  init_args:
    path: wide.csv
    targets: ripe,grade,weight,size
    val_path: null
    test_path: null
    categorical: ''
    numeric: ''
    group_copies: true
    batch_size: 16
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
    rules: 3
    batch_size_is: global
    num_workers: 0
backbone:
  class_path: mtg.models.ResidualMLP
  init_args:
    width: 4
    blocks: 0
    dropout: 0.4
    input_dropout: 0.1
    bins: 0
    skip: false
stem: null
loss:
  class_path: mtg.training.Loss
  init_args:
    class_weights: false
optimizer:
  lr: 0.03
  weight_decay: 1.0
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
