# A table of features and targets. Needs --data.path and --data.targets.
format: 1
defaults: 4
groups: 3
data:
  class_path: mtg.data.Table
backbone:
  class_path: mtg.models.ResidualMLP
  init_args: {members: 4, width: 64, blocks: 1, dropout: 0.4, input_dropout: 0.1, gates: true, task_embedding: 8}
optimizer: {lr: 0.012, weight_decay: 1.5, reference_steps: 400}
forest: true
trainer: {max_epochs: auto, precision: 32-true}
# The settings above suit noisy labels. Validation data chooses among them and these.
trial_steps: 240
tune:
  # Clean labels with steps and bends.
  - {linear_path: true, backbone.bins: 16, backbone.dropout: 0.1, backbone.input_dropout: 0.0, optimizer.lr: 0.03, optimizer.weight_decay: 0.7}
  # Clean labels that are smooth.
  - {linear_path: true, backbone.blocks: 2, backbone.dropout: 0.05, backbone.input_dropout: 0.0, optimizer.lr: 0.03, optimizer.weight_decay: 0.7}
  # With a task column, small tasks may be better off sharing a head.
  - &pooled {heads: pooled, backbone.members: 3, backbone.width: 32, backbone.dropout: 0.1, backbone.input_dropout: 0.0, backbone.gates: false, backbone.skip: true, optimizer.lr: 0.01, optimizer.weight_decay: 0.3, trainer.max_epochs: short}
  - {<<: *pooled, heads: pooled_by_task}
# What this preset was, so that the same command goes on with a run that began then.
former_defaults:
  1: {trainer.max_epochs: 30}
  3:
    backbone.members: 1
    backbone.width: 192
    backbone.gates: false
    backbone.task_embedding: 0
    optimizer.lr: 0.003
    optimizer.weight_decay: 1.0
    optimizer.reference_steps: null
    forest: false
    trial_steps: null
    tune:
      - {backbone.dropout: 0.1, backbone.input_dropout: 0.0, backbone.bins: 16, optimizer.weight_decay: 0.3, linear_path: true}
      - &former_pooled {heads: pooled, backbone.width: 32, backbone.dropout: 0.1, backbone.input_dropout: 0.0, backbone.skip: true, optimizer.lr: 0.01, optimizer.weight_decay: 0.3}
      - {<<: *former_pooled, heads: pooled_by_task}
