"""Run by torchrun, or alone: a step and a test on the data in the folder given, with the weights held still."""

import sys
from pathlib import Path

import torch
from pytorch_lightning import Trainer
from torch import nn

from mtg.data import Dense, NYUv2
from mtg.data.seeding import seed_all
from mtg.models import ModelSet
from mtg.training import GroupingModule
from mtg.training.methods import Fixed, StchSet
from tests.dense.scenes import MAPS
from tests.runs.many_processes import Watch


class Gradients(Watch):
    def on_train_batch_start(self, *_):
        pass


def observe(data, method, processes):
    seed_all(0)
    # Without batch norm, the way a batch is shared out cannot matter.
    models = ModelSet(lambda: nn.Conv2d(3, 6, 3, padding=1), data.tasks, 2, data.sample_inputs())
    for head in models.heads:
        nn.init.normal_(head.weight)
    module, watch = GroupingModule(models, method), Gradients()
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    strategy = "ddp" if processes > 1 else "auto"
    trainer = Trainer(
        accelerator="cpu", devices=processes, strategy=strategy, max_epochs=1, callbacks=[watch], **quiet
    )
    trainer.fit(module, data)
    trainer.test(module, data, verbose=False)
    return module, {"gradients": torch.stack(watch.gradients), "test": module.test_scores}


def observe_all(scenes, mtan, processes):
    fixed = Fixed([["parts", "odd"], ["depth", "normal", "flow"]])
    cases = {
        "default": (Dense(scenes, MAPS, batch_size=4), StchSet()),
        "fixed": (Dense(scenes, MAPS, batch_size=4), fixed),
    }
    if mtan:
        cases["mtan"] = NYUv2(mtan, val_fraction=0.34, batch_size=5), StchSet()
    return {name: observe(*case, processes) for name, case in cases.items()}


if __name__ == "__main__":
    observed = {name: seen for name, (_, seen) in observe_all(*sys.argv[2:4], 2).items()}
    torch.save(observed, Path(sys.argv[1]) / f"{torch.distributed.get_rank()}.pt")
