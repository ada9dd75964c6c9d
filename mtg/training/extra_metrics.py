"""Applies a user's torchmetrics, each to the tasks that it suits."""

import math
import re
import warnings
from collections.abc import Sequence

from torch import Tensor
from torchmetrics import Metric

from mtg.errors import InputError
from mtg.tasks import MetricColumn, Task

# Where a word begins inside a name such as BinaryF1Score or ROCCurve.
_WORD_BOUNDARY = re.compile("(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")


class ExtraMetrics:
    """Scores tasks with a user's torchmetrics, beside the metrics of each task's kind.

    A metric gets a whole split's decoded answers, and its labels in the user's units. It is named after its class,
    in snake case, with a number added if that name is taken.
    """

    def __init__(self, metrics: Sequence[Metric], tasks: Sequence[Task]) -> None:
        self._metrics: dict[str, Metric] = {}
        for metric in metrics:
            if not any(_suits(metric, task) for task in tasks):
                raise InputError(
                    f"The metric {type(metric).__name__} suits none of the tasks. Binary tasks take torchmetrics' "
                    "Binary metrics, multi-class tasks the Multiclass ones with their num_classes, and regressions "
                    "those of torchmetrics.regression."
                )
            taken = {*self._metrics, "count", "loss", "margin"}
            taken |= {column for task in tasks for column in task.handler.metric_columns}
            name = _WORD_BOUNDARY.sub("_", type(metric).__name__).lower()
            if name in taken:
                name = f"{name}_{len(self._metrics) + 1}"
            self._metrics[name] = metric

    def columns(self, task: Task) -> dict[str, MetricColumn]:
        """Describe, by name, how a report shows each metric that suits the task."""
        return {
            name: MetricColumn(name, style="#.4g", higher_is_better=metric.higher_is_better is not False)
            for name, metric in self._metrics.items()
            if _suits(metric, task)
        }

    def of(self, task: Task, outputs: Tensor, labels: Tensor) -> dict[str, float | None]:
        """Compute each metric that suits the task, from a whole split's outputs and standardised labels."""
        labels = labels.long() if task.class_count else task.handler.restored(labels * task.std + task.mean)
        return {
            name: self._compute(name, task.handler.decode(task, outputs), labels)
            for name in self.columns(task)
        }

    def _compute(self, name: str, answers: Tensor, labels: Tensor) -> float | None:
        """Compute one metric on a fresh copy of it. Return None where it is undefined."""
        metric = self._metrics[name].clone().cpu()
        # Every process already has the whole split.
        metric.sync_on_compute = False
        metric._to_sync = False
        metric.reset()
        with warnings.catch_warnings(record=True) as caught_warnings:
            warnings.simplefilter("always")
            try:
                metric.update(answers, labels)
                value = metric.compute()
            except ValueError:
                if len(labels) > 1:
                    raise
                return None
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise InputError(f"The metric {name} gives more than one number for a task. Set its `average`.")
        # torchmetrics answers 0, with a warning, where a metric is undefined.
        if caught_warnings and labels.min() == labels.max():
            return None
        return float(value) if math.isfinite(value) else None


def _suits(metric: Metric, task: Task) -> bool:
    if task.handler.per_pixel:
        return False
    return _is_custom(metric) or task.handler.takes(task, metric)


def _is_custom(metric: Metric) -> bool:
    """Say whether a user wrote the metric, without building on torchmetrics' classification or regression."""
    if type(metric).__module__.startswith("torchmetrics."):
        return False
    packages = ("torchmetrics.classification", "torchmetrics.regression")
    return not any(cls.__module__.startswith(packages) for cls in type(metric).__mro__)
