"""What the kinds with a label for each pixel share."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from mtg.errors import InputError
from mtg.tasks.task import Task, TaskKind

MAX_OUTPUT_VALUES = 2**28  # for one image, over all models: 1 GiB in float32


class PerPixelKind(TaskKind):
    """A kind whose label is a map of shape (height, width, channels), with NaN at a pixel that has none.

    The head runs on every pixel. `loss` takes outputs of shape (..., width) and targets of shape
    (..., channels), and a task's loss is the mean over all labelled pixels. A split has too many pixels to
    hold, so metrics come from sums. `check_labels` and `fit` get labelled pixels, as (pixels, channels).

    >>> class Foreground(PerPixelKind):
    ...     def loss(self, outputs, targets):
    ...         return (outputs.sigmoid() - targets).square()[..., 0]
    ...     def statistics(self, task, outputs, labels):
    ...         return ((outputs > 0) == labels).long().flatten().bincount(minlength=2)
    ...     def metrics_from(self, task, statistics):
    ...         return {"pixel_accuracy": float(statistics[1] / statistics.sum())}
    >>> import torch
    >>> Foreground().loss(torch.zeros(4, 6, 8, 1), torch.ones(4, 6, 8, 1)).shape
    torch.Size([4, 6, 8])

    Attributes:
        ignored: The value that marks a pixel without a label in a file, unless the config names another.
        interpolates: Whether resizing averages neighbouring labels. Otherwise it takes the nearest.
    """

    relative_loss = True
    per_pixel = True
    label_type = "map"
    ignored: ClassVar[float | None] = None
    interpolates: ClassVar[bool] = False

    def channels(self, task: Task) -> int:
        """The values in one pixel's label."""
        return self.outputs(task)

    def mirrored(self, task: Task, labels: Tensor) -> Tensor:
        """The standardised labels' values once the image is flipped left to right. The caller moves the pixels."""
        return labels

    def zoomed(self, task: Task, labels: Tensor, factor: Tensor) -> Tensor:
        """Their values once the image is enlarged by `factor`, which broadcasts against them."""
        return labels

    def as_map(self, task: Task, answers: np.ndarray) -> np.ndarray:
        """Decoded answers, with the values that the task's files hold."""
        return answers

    def columns(self, task: Task, answers: np.ndarray, probabilities: bool = False) -> dict[str, np.ndarray]:
        """One column, whose cells are the maps."""
        cells = np.empty(len(answers), dtype=object)
        for row, values in enumerate(self.as_map(task, answers)):
            cells[row] = values
        return {task.name: cells}

    @abstractmethod
    def statistics(self, task: Task, outputs: Tensor, labels: Tensor) -> Tensor:
        """Sums that add up over batches, from the labelled pixels: (pixels, width) and (pixels, channels)."""

    @abstractmethod
    def metrics_from(self, task: Task, statistics: Tensor) -> dict[str, Any]:
        """The metrics, from the `statistics` of a whole split."""


def check_output_size(height: int, width: int, outputs: int) -> None:
    """`outputs` counts a pixel's classes and channels, over all tasks and models."""
    if height * width * outputs > MAX_OUTPUT_VALUES:
        raise InputError(
            f"{height}×{width} pixels with {outputs:,} outputs each (classes × models) are "
            f"{height * width * outputs:,} values an image, and the limit is {MAX_OUTPUT_VALUES:,}. "
            "Lower data.size or --groups, or merge classes."
        )
