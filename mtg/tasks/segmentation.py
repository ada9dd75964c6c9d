"""Semantic segmentation: a class for each pixel."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from mtg.errors import InputError
from mtg.tasks.classification import Multiclass
from mtg.tasks.per_pixel import PerPixelKind
from mtg.tasks.task import MetricColumn, Task

MAX_PIXEL_CLASSES = 2048  # float16 holds the positions exactly, and the cache stores them so

_PER_IMAGE = Multiclass()


class Segmentation(PerPixelKind):
    """Cross-entropy on each pixel's position in `classes`. Its answer is one probability per pixel and class.

    Mean IoU is over the classes that occur in the split's labels or predictions. `constant_miou` is that of
    the training data's commonest class on every pixel.

    Its options are "values" or
    "colours", which stand for each class in its files, and "mirror", each class's position after a flip.

    >>> import torch
    >>> task = Task("room", "segmentation", ("wall", "floor"))
    >>> logits, labels = torch.tensor([[1.0, 0], [1, 0], [0, 1], [0, 1]]), torch.tensor([[0.0], [1], [1], [1]])
    >>> task.handler.metrics_from(task, task.handler.statistics(task, logits, labels))["pixel_accuracy"]
    0.75
    """

    title = "Segmentation"
    metric_columns: ClassVar[Mapping[str, MetricColumn]] = {
        "miou": MetricColumn("mIoU %", 100, ".2f"),
        "constant_miou": MetricColumn("Constant's mIoU %", 100, ".2f"),
        "pixel_accuracy": MetricColumn("Pixel accuracy %", 100, ".2f"),
    }
    summary_metrics = ("miou", "pixel_accuracy")

    def class_count(self, task: Task) -> int:
        return len(task.classes)

    def channels(self, task: Task) -> int:
        return 1

    def check_task(self, task: Task) -> None:
        if not 2 <= len(task.classes) <= MAX_PIXEL_CLASSES:
            raise InputError(
                f"Task {task.name!r} has {len(task.classes):,} classes, and segmentation takes 2 to "
                f"{MAX_PIXEL_CLASSES:,}. Set its `classes`, or change its kind."
            )

    def fit(self, task: Task, labels: np.ndarray) -> Task:
        counts = np.bincount(labels[:, 0].astype(np.int64), minlength=len(task.classes))
        return replace(task, shares=tuple((counts / len(labels)).tolist()))

    def outputs(self, task: Task) -> int:
        return len(task.classes)

    def constant_outputs(self, task: Task) -> Tensor:
        return _PER_IMAGE.constant_outputs(task)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return _PER_IMAGE.loss(outputs, targets[..., 0])

    def mirrored(self, task: Task, labels: Tensor) -> Tensor:
        if "mirror" not in task.options:
            return labels
        return labels.new_tensor(task.options["mirror"])[labels.nan_to_num().long()].where(
            labels.isfinite(), labels
        )

    def statistics(self, task: Task, outputs: Tensor, labels: Tensor) -> Tensor:
        """Each class's true positives, false positives and false negatives."""
        from torchmetrics.functional import classification  # slow to import, and reading data does without it

        return classification.multiclass_stat_scores(
            outputs.argmax(dim=1), labels[:, 0].long(), len(task.classes), average=None, validate_args=False
        )[:, [0, 1, 3]]

    def metrics_from(self, task: Task, statistics: Tensor) -> dict[str, Any]:
        hits, false_alarms, misses = statistics.double().T
        pixels = hits + misses
        commonest = int(np.argmax(task.shares) if task.shares else pixels.argmax())
        return {
            "miou": float((hits / (pixels + false_alarms)).nanmean()),
            "constant_miou": float(pixels[commonest] / pixels.sum() / pixels.count_nonzero()),
            "pixel_accuracy": float(hits.sum() / pixels.sum()),
        }

    def decode(self, task: Task, outputs: Tensor) -> Tensor:
        return outputs.softmax(dim=-1)

    def as_map(self, task: Task, answers: np.ndarray) -> np.ndarray:
        return np.array(class_values(task))[answers.argmax(axis=-1)]


def class_values(task: Task) -> list[int]:
    """The number that stands for each class in the task's files."""
    return task.options.get("values") or list(range(len(task.classes)))
