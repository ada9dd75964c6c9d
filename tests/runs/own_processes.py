"""Run by torchrun on two processes: the gradients and losses of tasks with their own examples."""

import sys
from pathlib import Path

import torch
from pytorch_lightning import Trainer

from mtg.data.seeding import seed_all
from mtg.models import ModelSet
from mtg.training import GroupingModule
from mtg.training.methods import Fixed, StchSet
from tests.own import Shops
from tests.runs.many_processes import Watch
from tests.tiny import Plain


class WatchGradients(Watch):
    def on_train_batch_start(self, *_):
        pass


def observe(method, processes):
    seed_all(0)
    data, watch = Shops(batch_size=9), WatchGradients()  # so small that a process often lacks a group's rows
    module = GroupingModule(ModelSet(Plain, data.tasks, 2, data.sample_inputs()), method)
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    strategy = "ddp" if processes > 1 else "auto"
    trainer = Trainer(
        accelerator="cpu", devices=processes, strategy=strategy, max_epochs=1, callbacks=[watch], **quiet
    )
    trainer.fit(module, data)
    trainer.test(module, data, verbose=False)
    test = torch.tensor([[task["count"], task["loss"]] for task in module.test_scores.values()])
    return [torch.stack(watch.gradients), module.val_loss, module.assignment, test]


def observe_all(processes):
    return [observe(method, processes) for method in (StchSet(), Fixed([["pets"], ["NA", "007", "fruit"]]))]


if __name__ == "__main__":
    observed = observe_all(2)
    torch.save(observed, Path(sys.argv[1]) / f"{torch.distributed.get_rank()}.pt")
