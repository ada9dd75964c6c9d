"""Scores a stored model on new labelled data."""

import logging
from typing import Any

import torch
from torchmetrics import Metric

from mtg.data.batch import to_device
from mtg.data.columns.problems import all_or_some
from mtg.data.request import Request
from mtg.devices import exact_float32
from mtg.errors import InputError
from mtg.inference.stored_model import StoredModel
from mtg.layouts.served import ServedModels
from mtg.models.parts import build_part
from mtg.tasks.thresholds import Threshold, decision_metrics
from mtg.training.extra_metrics import ExtraMetrics
from mtg.training.loss import LossMatrix
from mtg.training.metrics import TaskScores, totals_of

log = logging.getLogger(__name__)


@torch.no_grad()
@exact_float32()
def score(
    stored: StoredModel, model: ServedModels, request: Request, threshold: Threshold | None = None
) -> dict[str, Any]:
    """Give the "tasks" and "test" of results.json. With a `threshold`, binary tasks are decided at it."""
    thresholds = stored.thresholds(threshold)
    layout, prepare, device = stored.layout, stored.preparer(model), next(model.parameters()).device
    tasks, matrix, is_empty = layout.tasks, LossMatrix(layout, stored.loss), True
    extra = ExtraMetrics([build_part(metric, Metric) for metric in stored.description["metrics"]], tasks)
    scores = TaskScores(layout, [0] * len(tasks), extra)
    for inputs, targets in layout.test_batches(stored.reader(request)):
        outputs, targets, is_empty = model.outputs(prepare(inputs)), to_device(targets, device), False
        scores.update(outputs, matrix.per_example(outputs, targets), targets)
    if is_empty:
        raise InputError("There is no example to test on. Check the input.")
    by_task = scores.compute()
    if thresholds:
        decided = scores.of_binary_tasks(
            lambda task, outputs, labels: decision_metrics(task, outputs, labels, thresholds[task.name])
        )
        by_task = {name: task | decided.get(name, {}) for name, task in by_task.items()}
    by_task = {name: request.unknowns.counted(name, task) for name, task in by_task.items()}
    request.unknowns.warn()
    if len(unlabelled := [name for name, task in by_task.items() if not task["count"]]) == len(tasks):
        raise InputError("Every label is missing, so there is nothing to score. Check the labels.")
    if unlabelled:
        log.warning("No label, so not scored and not in the totals: %s", all_or_some(unlabelled))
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
