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
from mtg.training.placement.affinity import evaluating

_MOST_ROWS = 256
_LEAST_GAIN = 0.03  # of the squared error. With few rows, the labels must also be e times as likely


@torch.no_grad()
def second_opinion(
    models: ModelSet, data: TaskDataModule, assignment: np.ndarray, unsure: Sequence[int]
) -> np.ndarray:
    """Give each task's model, after moving the unsure ones to where other tasks explain them clearly better."""
    if not unsure:
        return assignment.copy()
    errors = np.full((len(unsure), len(models)), math.inf)
    row_counts = np.zeros(len(unsure))
    for model in range(len(models)):
        whole = with_whole_model(models, model)
        group = np.flatnonzero(assignment == model).tolist()
        with evaluating(whole):
            for position, batch in enumerate(data.sample_by_task(unsure, _MOST_ROWS)):
                task = unsure[position]
                row_counts[position] = size_of(batch.targets)
                peers = [peer for peer in group if peer != task]
                if peers:
                    errors[position, model] = _error_of_peers(whole, model, task, peers, batch)

    moved = assignment.copy()
    for task, by_model, row_count in zip(unsure, errors, row_counts, strict=True):
        has_company = (moved == moved[task]).sum() > 1
        least_gain = max(_LEAST_GAIN, 2 / row_count)
        if has_company and math.log(by_model[assignment[task]] / by_model.min()) > least_gain:
            moved[task] = by_model.argmin()
    return moved


def _error_of_peers(models: ModelSet, model: int, task: int, peers: list[int], batch: Batch) -> float:
    """Give the error on the task's labels of the best mix of the peers' answers under this model."""
    head = models.heads[model]
    inputs, task_ids = models.layout.split_task_ids(to_device(batch.inputs, head.weight.device))
    features = models.features_of(model, models.stem(inputs), task_ids).cpu().double()
    answers = features @ unit_spread(features, peer_weights(head, models.tasks, peers))
    return best_ridge(answers, tensors_of(batch.targets)[0].double(), models.tasks[task]).error
