"""Run by torchrun, or alone: trains with a user's own Trainer, and stores what it saw in the folder given."""

import sys
from pathlib import Path
from unittest import mock

import torch
from pytorch_lightning import Callback, Trainer

from mtg.data.seeding import seed_all
from mtg.models import ModelSet
from mtg.training import GroupingModule, Optimizer
from mtg.training.methods import Fixed, Som, StchSet, StchSetPaper
from tests.tiny import Mixed, Plain

METHODS = {
    "stch-set": StchSet,
    "paper": lambda: StchSetPaper(mu=0.2, inner_mu=0.02),
    "som": Som,
    "idle model": lambda: Fixed([["yes", "size"], ["colour", "rare"], []]),
}


class Watch(Callback):
    def __init__(self):
        self.gradients, self.steps_without_a_label = [], 0

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        self.steps_without_a_label += bool(batch[1].isnan().all(0).any())

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.gradients.append(torch.cat([weight.grad.flatten() for weight in module.parameters()]))
        optimizer.zero_grad()  # the weights stay put, so metrics can be compared exactly


def observe(method, processes):
    seed_all(0)
    data, watch = Mixed(batch_size=16), Watch()
    module = GroupingModule(
        ModelSet(Plain, data.tasks, 3, data.sample_inputs()), method, optimizer=Optimizer()
    )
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


def observe_all(processes):
    seen = {name: observe(method(), processes) for name, method in METHODS.items()}
    with mock.patch("mtg.training.loss_matrix.summed_with_gradient", lambda local: local):
        seen["no all-reduce"] = observe(METHODS["paper"](), processes)
    return seen


if __name__ == "__main__":
    observed = observe_all(int(sys.argv[2]))
    torch.save(observed, Path(sys.argv[1]) / f"{torch.distributed.get_rank()}.pt")
