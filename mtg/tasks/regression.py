"""Tasks whose label is a number."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from mtg.devices import in_float64
from mtg.errors import InputError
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
        options = task.options | {"never_negative": bool(labels.min() >= 0)}
        return replace(task, mean=float(labels.mean()), std=float(labels.std()), options=options)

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


class LogRegression(Regression):
    """Regression on the logarithm, for labels that span orders of magnitude. Its answer is in the user's units.

    >>> LogRegression().decode(Task("dose", "log_regression"), Tensor([[0.0]])).tolist()
    [1.0]
    """

    title = "Regression on the logarithm"
    metric_columns: ClassVar[Mapping[str, MetricColumn]] = {
        **Regression.metric_columns,
        "log_rmse": MetricColumn("RMSE of ln", style="#.4g", higher_is_better=False),
        "log_r2": MetricColumn("R² of ln"),
    }
    summary_metrics = ("log_rmse",)
    decodes_alike = True

    def check_labels(self, task: Task, labels: np.ndarray) -> None:
        super().check_labels(task, labels)
        if (labels <= 0).any():
            raise InputError(
                f"Task {task.name!r} learns the logarithm, and has the label {labels.min():g}. Keep to labels above "
                "0, for instance by adding 1 to counts, or leave it out of data.log_targets."
            )

    def fit(self, task: Task, labels: np.ndarray) -> Task:
        return super().fit(task, self.learned(labels))

    def learned(self, labels: np.ndarray) -> np.ndarray:
        return np.log(labels)

    def restored(self, values: Tensor) -> Tensor:
        return values.exp()

    def rescaled(self, answers: Tensor, mean: Tensor, std: Tensor) -> Tensor:
        return super().rescaled(answers.log(), mean, std).exp()

    def metrics(self, task: Task, outputs: Tensor, labels: Tensor) -> dict[str, Any]:
        answers, truth = self.decode(task, outputs), self.decode(task, labels[:, None])
        of_logarithms = {
            f"log_{name}": value for name, value in super().metrics(task, outputs, labels).items()
        }
        return super().metrics(replace(task, std=1.0), answers[:, None], truth) | of_logarithms

    def decode(self, task: Task, outputs: Tensor) -> Tensor:
        return self.restored(super().decode(task, outputs))
