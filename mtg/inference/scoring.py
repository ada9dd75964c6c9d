"""Scores a stored model on labelled batches."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torchmetrics import Metric

from mtg.classes import build
from mtg.data.batch import Inputs, to_device
from mtg.data.labels import LabelMatrix, Labels
from mtg.devices import exact_float32
from mtg.errors import InputError
from mtg.inference.stored_model import StoredModel
from mtg.models.served import ServedModels
from mtg.training.extra_metrics import ExtraMetrics
from mtg.training.loss_matrix import LossMatrix
from mtg.training.metrics import TaskScores, totals_of


@torch.no_grad()
@exact_float32()
def score_batches(
    stored: StoredModel, model: ServedModels, batches: Iterable[tuple[Inputs, np.ndarray | Labels]]
) -> dict[str, Any]:
    """The "tasks" and "test" of results.json, from batches of inputs and their labels in the user's units."""
    tasks, device = model.tasks, next(model.parameters()).device
    extra = ExtraMetrics([build(metric, Metric) for metric in stored.description.get("metrics", [])], tasks)
    matrix, scores, seen = LossMatrix(tasks, stored.loss()), TaskScores(tasks, [0] * len(tasks), extra), 0
    for inputs, given in batches:
        labels = given if isinstance(given, Labels) else LabelMatrix(np.asarray(given, dtype=np.float64))
        labels.check(tasks)
        inputs, targets = labels.standardised(tasks).batch(inputs, np.arange(len(labels)))
        outputs, targets = model.outputs(stored.model_input(inputs, device)), to_device(targets, device)
        scores.update(outputs, matrix.per_example(outputs, targets), targets)
        seen += len(labels)
    if not seen:
        raise InputError("There is no example to test on. Check the input.")
    by_task = scores.compute()
    return {
        "test": totals_of(by_task),
        "tasks": {
            task.name: {
                "kind": task.kind,
                "group": group,
                "test": {name: value for name, value in by_task[task.name].items() if name != "margin"},
            }
            for task, group in zip(tasks, stored.description["assignment"], strict=True)
        },
    }
