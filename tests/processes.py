"""Trains and tests with a user's own Trainer, alone or under torchrun, and notes what it saw."""

import sys
from pathlib import Path

import torch
from pytorch_lightning import Callback, Trainer

from mtg.data.batch import tensors_of


class Watch(Callback):
    def __init__(self, holds_still):
        self.holds_still, self.gradients, self.steps_without_a_label = holds_still, [], 0

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        self.steps_without_a_label += bool(tensors_of(batch[1])[0].isnan().all(0).any())

    def on_before_optimizer_step(self, trainer, module, optimizer):
        trained = [weight for weight in module.parameters() if weight.requires_grad]
        self.gradients.append(torch.cat([weight.grad.flatten() for weight in trained]))
        if self.holds_still:  # so that metrics can be compared exactly
            optimizer.zero_grad()


def observe(module, data, processes, holds_still=True):
    watch = Watch(holds_still)
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    strategy = "ddp" if processes > 1 else "auto"
    trainer = Trainer(
        accelerator="cpu", devices=processes, strategy=strategy, max_epochs=1, callbacks=[watch], **quiet
    )
    trainer.fit(module, data)
    trainer.test(module, data, verbose=False)
    return {
        "gradients": torch.stack(watch.gradients),
        "steps without a label": watch.steps_without_a_label,
        "val": module.val_losses,
        "groups": module.grouping.groups,
        "test": module.test_scores,
    }


def store(observed):
    """In the folder that is the script's first argument, by rank."""
    torch.save(observed, Path(sys.argv[1]) / f"{torch.distributed.get_rank()}.pt")
