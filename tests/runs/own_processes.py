"""On two processes, or alone: the gradients and losses of tasks with their own examples."""

from dataclasses import replace
from pathlib import Path

import torch
from torch import nn

from mtg.classes import build
from mtg.data import Text
from mtg.data.seeding import seed_all
from mtg.models import ModelSet, TextEncoder
from mtg.models.experts import GatedExperts
from mtg.models.task_embedding import TaskEmbedding
from mtg.training import GroupingModule
from mtg.training.methods import Embedding, Fixed, Mmoe, Pcgrad, StchSet
from tests import processes
from tests.own import Shops, Stores
from tests.texts import reviews
from tests.tiny import Plain, members_without_batch_norm


def observe(count, method, backbone, heads="own"):
    seed_all(0)
    data = (Shops if heads == "own" else Stores)(
        batch_size=9
    )  # so small that a process often lacks a group's rows
    tasks = [replace(task, heads=heads) for task in data.tasks]
    models = ModelSet(backbone, tasks, method.model_count(4, 2), data.sample_inputs())
    module = GroupingModule(models, method, blend=backbone is members_without_batch_norm)
    seen = processes.observe(module, data, count)
    test = torch.tensor([[task["count"], task["loss"]] for task in seen["test"].values()])
    return [seen["gradients"], module.val_loss, module.assignment, test]


def observe_adapters(count, folder):
    """Through the probe, at which the first adapter is copied."""
    encoder = str(Path(folder) / "encoder")
    data = Text(reviews(64), "label", "review", task_column="domain", tokenizer=encoder, batch_size=9)
    seed_all(0)
    backbone, stem = TextEncoder.parts(encoder, rank=2, layers=1)
    models = ModelSet(
        lambda: build(backbone, nn.Module), data.tasks, 2, data.sample_inputs(), build(stem, nn.Module)
    )
    module = GroupingModule(models, StchSet(probe_at=0.6))
    seen = processes.observe(module, data, count)
    assert module.method.has_grouped()
    return [seen["gradients"], module.val_loss, module.assignment]


def observe_all(count, folder):
    cases = [
        (StchSet(), Plain),
        (Fixed([["pets"], ["NA", "007", "fruit"]]), Plain),
        (Embedding(), lambda: TaskEmbedding(Plain())),
        (Mmoe(), lambda: GatedExperts([Plain(), Plain()])),
        (Pcgrad(every=1), Plain),
        (StchSet(), Plain, "pooled"),
        (StchSet(), members_without_batch_norm),
        (StchSet(), members_without_batch_norm, "pooled"),
    ]
    return [*(observe(count, *case) for case in cases), observe_adapters(count, folder)]
