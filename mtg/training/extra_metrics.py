"""A user's torchmetrics, each on the tasks that it suits."""

import math
import re
import warnings
from collections.abc import Sequence

from torch import Tensor
from torchmetrics import Metric

from mtg.errors import InputError
from mtg.tasks import MetricColumn, Task


class ExtraMetrics:
    """They get a whole split's decoded answers and its labels in the user's units."""

    def __init__(self, metrics: Sequence[Metric], tasks: Sequence[Task]) -> None:
        self._metrics: dict[str, Metric] = {}
        for metric in metrics:
            name = re.sub(
                "(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", type(metric).__name__
            ).lower()
            if not any(_suits(metric, task) for task in tasks):
                raise InputError(
                    f"The metric {type(metric).__name__} suits none of the tasks. Binary tasks take torchmetrics' "
                    "Binary metrics, multi-class tasks the Multiclass ones with their num_classes, and regressions "
                    "those of torchmetrics.regression."
                )
            taken = {*self._metrics, "count", "loss", "margin"}
            taken |= {column for task in tasks for column in task.handler.metric_columns}
            self._metrics[name if name not in taken else f"{name}_{len(self._metrics) + 1}"] = metric

    def columns(self, task: Task) -> dict[str, MetricColumn]:
        return {
            name: MetricColumn(name, style="#.4g", higher_is_better=metric.higher_is_better is not False)
            for name, metric in self._metrics.items()
            if _suits(metric, task)
        }

    def of(self, task: Task, outputs: Tensor, labels: Tensor) -> dict[str, float | None]:
        labels = labels.long() if task.class_count else task.handler.restored(labels * task.std + task.mean)
        return {
            name: self._value(name, task.handler.decode(task, outputs), labels) for name in self.columns(task)
        }

    def _value(self, name: str, answers: Tensor, labels: Tensor) -> float | None:
        metric = self._metrics[name].clone().cpu()
        metric.sync_on_compute = metric._to_sync = False  # every process already has the whole split
        metric.reset()
        with warnings.catch_warnings(record=True) as complaints:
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
        undefined = complaints and labels.min() == labels.max()
        return None if undefined or not math.isfinite(value) else float(value)


def _suits(metric: Metric, task: Task) -> bool:
    is_users_own = not any(
        cls.__module__.startswith(("torchmetrics.classification", "torchmetrics.regression"))
        for cls in type(metric).__mro__
    ) and not type(metric).__module__.startswith("torchmetrics.")
    return not task.handler.per_pixel and (is_users_own or task.handler.takes(task, metric))
