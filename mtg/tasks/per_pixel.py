"""What the kinds with a label for each pixel share."""

from abc import abstractmethod
from typing import Any

from torch import Tensor

from mtg.tasks.kind import TaskKind
from mtg.tasks.task import Task


class PerPixelKind(TaskKind):
    """A kind whose label is a map of shape (height, width, channels), with NaN at a pixel that has none.

    The head runs on every pixel. `loss` takes outputs of shape (..., width) and targets of shape
    (..., channels), and a task's loss is the mean over all labelled pixels. A split has too many pixels to
    hold, so metrics come from sums.
    """

    label_type = "map"

    @abstractmethod
    def statistics(self, task: Task, outputs: Tensor, labels: Tensor) -> Tensor:
        """Sums that add up over batches, from the labelled pixels: (pixels, width) and (pixels, channels)."""

    @abstractmethod
    def metrics_from(self, task: Task, statistics: Tensor) -> dict[str, Any]:
        """The metrics, from the `statistics` of a whole split."""


def is_per_pixel(task: Task) -> bool:
    return isinstance(task.handler, PerPixelKind)
