format: 1
method: mtl
method_args: {}
groups: 1
seed: 1
data:
  class_path: mtg.data.Table
  init_args:
    path: table.csv
    targets: ripe,grade,weight
    val_path: null
    test_path: null
    categorical: ''
    numeric: ''
    ignore: ''
    kinds: null
    split_column: null
    group_column: null
    val_fraction: 0.15
    test_fraction: 0.15
    split_seed: 0
    batch_size: 16
    batch_size_is: global
    num_workers: 0
backbone:
  class_path: mtg.models.ResidualMLP
  init_args:
    width: 2
    blocks: 0
    dropout: 0.4
    input_dropout: 0.1
stem: null
loss:
  class_path: mtg.training.Loss
  init_args:
    class_weights: false
optimizer:
  lr: 0.003
  weight_decay: 1.0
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
