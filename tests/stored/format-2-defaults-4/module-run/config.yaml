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
  class_path: tests.modules.users.Rows
  init_args:
    train: 192
    batch_size: 32
    scored: 96
backbone:
  class_path: mtg.models.OwnModule
  init_args:
    width_percent: 100
stem: null
loss:
  class_path: mtg.training.Loss
  init_args:
    class_weights: false
optimizer:
  lr: 0.001
  weight_decay: 0.0
  schedule: cosine
  warmup: 0.1
  patience: 10
  reference_steps: null
lr_scheduler: null
model:
  class_path: tests.modules.users.Lit
  init_args:
    width: 4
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
