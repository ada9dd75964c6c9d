# Lay it over a preset to use every GPU: mtg fit --config celeba9 --config multi-gpu
# The batch stays global and batch norm spans it, so the answer is that of one GPU.
format: 1
defaults: 4
data: {batch_size_is: global, num_workers: 2}
trainer: {accelerator: cuda, devices: -1, sync_batchnorm: true}
