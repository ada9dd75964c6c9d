# A module of your own, with its own heads, losses and data. Needs --model and --data.
format: 1
defaults: 4
groups: 3
backbone:
  class_path: mtg.models.OwnModule
trainer: {max_epochs: auto, precision: 32-true}
