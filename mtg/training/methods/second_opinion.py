"""Lets the labels of a task with its own examples place it, where the probe was unsure."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from mtg.data import TaskDataModule
from mtg.data.batch import tensors_of, to_device
from mtg.layouts.peers import best_ridge, peer_weights, unit_spread
from mtg.models import ModelSet
from mtg.training.methods.affinity import evaluating

_MOST_ROWS = 256
_LEAST_GAIN = 0.03  # of the squared error. With few rows, the labels must also be e times as likely


@torch.no_grad()
def second_opinion(
    models: ModelSet, data: TaskDataModule, servers: np.ndarray, unsure: Sequence[int]
) -> np.ndarray:
    """Each task's model, after the unsure have moved to one whose other tasks explain their labels clearly better."""
    moved, device = servers.copy(), next(models.parameters()).device
    with evaluating(models):
        for index, (inputs, targets) in zip(unsure, data.sample_by_task(unsure, _MOST_ROWS), strict=True):
            if (moved == moved[index]).sum() == 1:
                continue
            inputs, task = models.layout.split(to_device(inputs, device))
            shared, labels, errors = models.stem(inputs), tensors_of(targets)[0].double(), []
            for model, head in enumerate(models.heads):
                peers = [peer for peer in np.flatnonzero(servers == model).tolist() if peer != index]
                if not peers:
                    errors.append(math.inf)
                    continue
                features = models.features_of(model, shared, task).cpu().double()
                answers = features @ unit_spread(features, peer_weights(head, models.tasks, peers))
                errors.append(best_ridge(answers, labels, models.tasks[index]).error)
            if math.log(errors[servers[index]] / min(errors)) > max(_LEAST_GAIN, 2 / len(labels)):
                moved[index] = np.argmin(errors)
    return moved
