format: 1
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
  preference: null
  ideal: null
groups: 2
seed: 0
data:
  class_path: mtg.data.Images
  init_args:
    root: images.zip
    labels: labels.csv
    targets: null
    file_column: null
    val_labels: null
    test_labels: null
    size: 8
    augmentation:
      flip: true
      shift: 0
      brightness: 0.0
      contrast: 0.0
    ignore: ''
    kinds: null
    split_column: null
    group_column: null
    val_fraction: 0.15
    test_fraction: 0.15
    split_seed: 0
    batch_size: 8
    batch_size_is: global
    num_workers: 0
backbone:
  class_path: mtg.models.SmallResNet
  init_args:
    widths:
    - 2
    stride: 2
    blocks: 0
    dropout: 0.2
stem: null
loss:
  class_path: mtg.training.Loss
  init_args:
    class_weights: false
optimizer:
  lr: 0.01
  weight_decay: 0.2
  schedule: cosine
  warmup: 0.1
  patience: 10
trainer:
  max_epochs: 2
  accelerator: cpu
  devices: null
  num_nodes: null
  precision: 32-true
  sync_batchnorm: false
  accumulate_grad_batches: 1
  gradient_clip_val: null
  limit_train_batches: null
  deterministic: false
  checkpoint_minutes: 10.0
  logger: null
  log_every_n_steps: 10
  callbacks: []
  enable_progress_bar: true
