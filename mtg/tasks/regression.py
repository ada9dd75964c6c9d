"""Tasks whose label is a number."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from mtg.devices import in_float64
from mtg.tasks.task import MetricColumn, Task, TaskKind


class Regression(TaskKind):
    """Squared error on the standardised label. Its answer is in the user's units.

    It has no distillation, which raised the validation loss of regressions.

    >>> Regression().decode(Task("size", "regression", mean=10.0, std=2.0), Tensor([[1.0]])).tolist()
    [12.0]
    """

    metric_columns: ClassVar[Mapping[str, MetricColumn]] = {
        "rmse": MetricColumn("RMSE", style="#.4g", higher_is_better=False),
        "r2": MetricColumn("R²"),
    }
    summary_metrics = ("rmse",)
    relative_loss = True
    decodes_alike = True

    def fit(self, task: Task, labels: np.ndarray) -> Task:
        return replace(task, mean=float(labels.mean()), std=float(labels.std()))

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return (outputs.squeeze(-1) - targets).square()

    def metrics(self, task: Task, outputs: Tensor, labels: Tensor) -> dict[str, Any]:
        from torchmetrics.functional import regression  # slow to import, and reading data does without it

        return {
            "rmse": float(regression.mean_squared_error(outputs[:, 0], labels, squared=False)) * task.std,
            "r2": float(regression.r2_score(outputs[:, 0], labels)) if labels.min() < labels.max() else None,
        }

    def takes(self, task: Task, metric: Any) -> bool:
        return any(cls.__module__.startswith("torchmetrics.regression") for cls in type(metric).__mro__)

    def decode(self, task: Task, outputs: Tensor) -> Tensor:
        wide = in_float64(outputs[..., 0])  # float32 would blur a large mean
        return wide * wide.new_tensor(task.std) + wide.new_tensor(task.mean)
