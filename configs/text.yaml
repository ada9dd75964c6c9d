# Texts in a table, and K adapters on one frozen encoder. Needs --data.path, --data.text and --data.targets.
format: 1
defaults: 4
groups: 2
data:
  class_path: mtg.data.Text
backbone:
  class_path: mtg.models.TextEncoder
optimizer: {lr: 0.003, weight_decay: 0.01}
trainer: {max_epochs: auto}
