# A table of features and targets. Needs --data.path and --data.targets.
format: 1
defaults: 3
former_defaults: {1: {trainer.max_epochs: 30}}
groups: 3
data:
  class_path: mtg.data.Table
backbone:
  class_path: mtg.models.ResidualMLP
  init_args: {width: 192, blocks: 1, dropout: 0.4, input_dropout: 0.1}
optimizer: {lr: 0.003, weight_decay: 1.0}
trainer: {max_epochs: auto, precision: 32-true}
# The settings above suit noisy labels, and these clean ones. Validation data chooses.
tune:
  - {backbone.dropout: 0.1, backbone.input_dropout: 0.0, backbone.bins: 16, optimizer.weight_decay: 0.3, linear_path: true}
  # With a task column, small tasks may be better off sharing a head.
  - &pooled {heads: pooled, backbone.width: 32, backbone.dropout: 0.1, backbone.input_dropout: 0.0, backbone.skip: true, optimizer.lr: 0.01, optimizer.weight_decay: 0.3}
  - {<<: *pooled, heads: pooled_by_task}
