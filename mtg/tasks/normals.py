"""Surface normals: a direction for each pixel."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from mtg.errors import InputError
from mtg.tasks.per_pixel import PerPixelKind
from mtg.tasks.task import MetricColumn, Task

_BINS_A_DEGREE = 1000
_THRESHOLDS = {"within_11_25": 11.25, "within_22_5": 22.5, "within_30": 30}
_LENGTH_TOLERANCE = 0.1


class Normals(PerPixelKind):
    """1 − cosine to a unit vector (x, y, z), whose x runs along the image's rows. Its answer is a unit vector.

    The median angle comes from a histogram, and is within 0.0005° of the exact one.

    >>> Normals().loss(torch.tensor([[0.0, 0, 2], [0, 3, 0]]), torch.tensor([[0.0, 0, 1], [0, 0, 1]]))
    tensor([0., 1.])
    """

    title = "Surface normals"
    metric_columns: ClassVar[Mapping[str, MetricColumn]] = {
        "mean_angle": MetricColumn("Mean angle °", style=".2f", higher_is_better=False),
        "median_angle": MetricColumn("Median angle °", style=".2f", higher_is_better=False),
        **{name: MetricColumn(f"Within {angle}° %", 100, ".2f") for name, angle in _THRESHOLDS.items()},
    }
    summary_metrics = tuple(metric_columns)
    ignored = 0

    def check_labels(self, task: Task, labels: np.ndarray) -> None:
        super().check_labels(task, labels)
        lengths = np.linalg.norm(labels, axis=-1)
        if (wrong := np.abs(lengths - 1) > _LENGTH_TOLERANCE).any():
            raise InputError(
                f"Task {task.name!r} has a normal of length {lengths[wrong][0]:.3g}, and normals have length 1. "
                "Normalise them, and mark a missing one by a zero vector."
            )

    def fit(self, task: Task, labels: np.ndarray) -> Task:
        mean = labels.mean(axis=0)
        direction = (mean / np.linalg.norm(mean)).tolist() if mean.any() else [0.0, 0.0, 1.0]
        return replace(task, options=task.options | {"mean_direction": direction})

    def outputs(self, task: Task) -> int:
        return 3

    def constant_outputs(self, task: Task) -> Tensor:
        return torch.tensor(task.options.get("mean_direction", [0.0, 0.0, 1.0]))

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return 1 - (functional.normalize(outputs, dim=-1) * targets).sum(dim=-1)

    def mirrored(self, task: Task, labels: Tensor) -> Tensor:
        return torch.cat([-labels[..., :1], labels[..., 1:]], dim=-1)

    def statistics(self, task: Task, outputs: Tensor, labels: Tensor) -> Tensor:
        """The sum of the angles, and then their histogram."""
        angles = functional.cosine_similarity(outputs, labels).nan_to_num(0.0).clamp(-1, 1).acos().rad2deg()
        histogram = (angles * _BINS_A_DEGREE).long().bincount(minlength=180 * _BINS_A_DEGREE + 1)
        return torch.cat([angles.sum()[None], histogram])

    def metrics_from(self, task: Task, statistics: Tensor) -> dict[str, Any]:
        below = statistics[1:].cumsum(dim=0)
        count = int(below[-1])
        middle = torch.searchsorted(below, below.new_tensor([(count + 1) // 2, count // 2 + 1]))
        return {
            "mean_angle": float(statistics[0]) / count,
            "median_angle": float(middle.double().mean() + 0.5) / _BINS_A_DEGREE,
            **{
                name: float(below[int(angle * _BINS_A_DEGREE) - 1]) / count
                for name, angle in _THRESHOLDS.items()
            },
        }

    def decode(self, task: Task, outputs: Tensor) -> Tensor:
        return functional.normalize(outputs, dim=-1)
