# Lay it over the preset `table`: each model is one plain network, with no tuning, no blend and no forest.
backbone: {members: 1, width: 192, gates: false, task_embedding: 0}
optimizer: {lr: 0.003, weight_decay: 1.0}
serve: one
tune: null
