"""Run by torchrun on two processes: the gradients and losses of tasks with their own examples."""

from dataclasses import replace

import torch

from mtg.data.seeding import seed_all
from mtg.models import ModelSet
from mtg.models.experts import GatedExperts
from mtg.models.task_embedding import TaskEmbedding
from mtg.training import GroupingModule
from mtg.training.methods import Embedding, Fixed, Mmoe, Pcgrad, StchSet
from tests import processes
from tests.own import Shops, Stores
from tests.tiny import Plain


def observe(count, method, backbone, heads="own"):
    seed_all(0)
    data = (Shops if heads == "own" else Stores)(
        batch_size=9
    )  # so small that a process often lacks a group's rows
    tasks = [replace(task, heads=heads) for task in data.tasks]
    module = GroupingModule(ModelSet(backbone, tasks, method.model_count(4, 2), data.sample_inputs()), method)
    seen = processes.observe(module, data, count)
    test = torch.tensor([[task["count"], task["loss"]] for task in seen["test"].values()])
    return [seen["gradients"], module.val_loss, module.assignment, test]


def observe_all(count):
    cases = [
        (StchSet(), Plain),
        (Fixed([["pets"], ["NA", "007", "fruit"]]), Plain),
        (Embedding(), lambda: TaskEmbedding(Plain())),
        (Mmoe(), lambda: GatedExperts([Plain(), Plain()])),
        (Pcgrad(every=1), Plain),
        (StchSet(), Plain, "pooled"),
    ]
    return [observe(count, *case) for case in cases]


if __name__ == "__main__":
    processes.store(observe_all(2))
