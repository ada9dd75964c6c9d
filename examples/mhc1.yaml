# From the checkout: mtg fit --config table --config examples/mhc1.yaml --data.path mhc1.csv.gz
groups: 10
data:
  targets: log_ic50
  ignore: binder
  task_column: allele
  group_column: peptide
  batch_size: 1024
# Models this narrow, with 75,000 rows, need little regularisation.
backbone: {members: 1, width: 24, gates: false, task_embedding: 0, dropout: 0.0, input_dropout: 0.0}
optimizer: {lr: 0.02, weight_decay: 0.3}
trainer: {max_epochs: 6}
serve: one
tune: null
