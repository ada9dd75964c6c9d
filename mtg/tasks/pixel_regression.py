"""Tasks with numbers for each pixel: any quantity, and depth."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from mtg.errors import InputError
from mtg.tasks.per_pixel import PerPixelKind
from mtg.tasks.task import MetricColumn, Task

_ERRORS = {
    "absolute_error": MetricColumn("Absolute error", style="#.4g", higher_is_better=False),
    "rmse": MetricColumn("RMSE", style="#.4g", higher_is_better=False),
}


class PixelRegression(PerPixelKind):
    """L1 on the standardised label, averaged over its channels. Answers and metrics are in the user's units.

    Its options are "channels", by default 1, and "standardise". With that false, the loss is in the user's
    units too.

    >>> Task("flow", "pixel_regression", options={"channels": 2}).outputs
    2
    """

    title = "Per-pixel regression"
    metric_columns: ClassVar[Mapping[str, MetricColumn]] = _ERRORS
    summary_metrics: ClassVar[tuple[str, ...]] = ("absolute_error",)
    interpolates = True

    def fit(self, task: Task, labels: np.ndarray) -> Task:
        mean = float(labels.mean())
        std = float(labels.std()) if task.options.get("standardise", True) else 1.0
        medians = ((np.median(labels, axis=0) - mean) / std).tolist()
        return replace(task, mean=mean, std=std, options=task.options | {"medians": medians})

    def outputs(self, task: Task) -> int:
        return task.options.get("channels", 1)

    def constant_outputs(self, task: Task) -> Tensor:
        return torch.tensor(task.options.get("medians", [0.0] * task.outputs))

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        errors = (outputs - targets).abs()
        return errors.squeeze(-1) if errors.shape[-1] == 1 else errors.mean(dim=-1)

    def statistics(self, task: Task, outputs: Tensor, labels: Tensor) -> Tensor:
        errors = (outputs - labels).abs() * task.std
        return torch.stack([errors.new_tensor(errors.numel()), errors.sum(), errors.square().sum()])

    def metrics_from(self, task: Task, statistics: Tensor) -> dict[str, Any]:
        absolute, squared = (statistics[1:3] / statistics[0]).tolist()
        return {"absolute_error": absolute, "rmse": squared**0.5}

    def decode(self, task: Task, outputs: Tensor) -> Tensor:
        return (outputs[..., 0] if task.outputs == 1 else outputs) * task.std + task.mean


class Depth(PixelRegression):
    """A per-pixel regression of distances above 0. It adds the relative error, and a zoom divides it.

    >>> task = Task("depth", "depth")
    >>> task.handler.zoomed(task, torch.tensor([3.0]), torch.tensor(1.5))
    tensor([2.])
    """

    title = "Depth"
    metric_columns: ClassVar[Mapping[str, MetricColumn]] = {
        **_ERRORS,
        "relative_error": MetricColumn("Relative error", style=".4f", higher_is_better=False),
    }
    summary_metrics = ("absolute_error", "relative_error")
    ignored = 0
    interpolates = False  # the mean of a near and a far surface lies on neither

    def outputs(self, task: Task) -> int:
        return 1

    def check_labels(self, task: Task, labels: np.ndarray) -> None:
        super().check_labels(task, labels)
        if (labels <= 0).any():
            raise InputError(
                f"Task {task.name!r} has the depth {labels.min():g}, and depths are above 0. If that value marks "
                "a missing pixel, add it to the task's `ignore`. Otherwise use the kind pixel_regression."
            )

    def zoomed(self, task: Task, labels: Tensor, factor: Tensor) -> Tensor:
        offset = task.mean / task.std
        return (labels + offset) / factor - offset

    def statistics(self, task: Task, outputs: Tensor, labels: Tensor) -> Tensor:
        relative = (outputs - labels).abs() / (labels + task.mean / task.std)
        return torch.cat([super().statistics(task, outputs, labels), relative.sum()[None]])

    def metrics_from(self, task: Task, statistics: Tensor) -> dict[str, Any]:
        return super().metrics_from(task, statistics) | {
            "relative_error": float(statistics[3] / statistics[0])
        }
