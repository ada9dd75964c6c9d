"""Lets the labels of a task with its own examples place it, where the probe was unsure."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from mtg.data import TaskDataModule
from mtg.data.batch import Batch, size_of, tensors_of, to_device
from mtg.layouts.peers import best_ridge, peer_weights, unit_spread
from mtg.models import ModelSet
from mtg.models.sharding import with_whole_model
from mtg.training.methods.affinity import evaluating

_MOST_ROWS = 256
_LEAST_GAIN = 0.03  # of the squared error. With few rows, the labels must also be e times as likely


@torch.no_grad()
def second_opinion(
    models: ModelSet, data: TaskDataModule, servers: np.ndarray, unsure: Sequence[int]
) -> np.ndarray:
    """Each task's model, after the unsure have moved to one whose other tasks explain their labels clearly better."""
    errors, counts = np.full((len(unsure), len(models)), math.inf), np.zeros(len(unsure))
    for model in range(len(models) if unsure else 0):
        with evaluating(whole := with_whole_model(models, model)):
            for place, batch in enumerate(data.sample_by_task(unsure, _MOST_ROWS)):
                task, counts[place] = unsure[place], size_of(batch.targets)
                if peers := [peer for peer in np.flatnonzero(servers == model).tolist() if peer != task]:
                    errors[place, model] = _error(whole, model, task, peers, batch)
    moved = servers.copy()
    for task, by_model, count in zip(unsure, errors, counts, strict=True):
        has_company, least = (moved == moved[task]).sum() > 1, max(_LEAST_GAIN, 2 / count)
        if has_company and math.log(by_model[servers[task]] / by_model.min()) > least:
            moved[task] = by_model.argmin()
    return moved


def _error(models: ModelSet, model: int, task: int, peers: list[int], batch: Batch) -> float:
    """Of the best mix of the peers' answers under this model."""
    head = models.heads[model]
    inputs, tasks = models.layout.split(to_device(batch.inputs, head.weight.device))
    features = models.features_of(model, models.stem(inputs), tasks).cpu().double()
    answers = features @ unit_spread(features, peer_weights(head, models.tasks, peers))
    return best_ridge(answers, tensors_of(batch.targets)[0].double(), models.tasks[task]).error
