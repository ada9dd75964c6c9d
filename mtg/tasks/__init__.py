"""Tasks and their kinds. A kind owns a task's labels, head, loss, metrics and decoding."""

from mtg.tasks.classification import Binary, Multiclass
from mtg.tasks.normals import Normals
from mtg.tasks.per_pixel import PerPixelKind
from mtg.tasks.pixel_regression import Depth, PixelRegression
from mtg.tasks.regression import LogRegression, Regression
from mtg.tasks.segmentation import Segmentation
from mtg.tasks.task import MetricColumn, Task, TaskKind, kind_named

__all__ = [
    "Binary",
    "Depth",
    "LogRegression",
    "MetricColumn",
    "Multiclass",
    "Normals",
    "PerPixelKind",
    "PixelRegression",
    "Regression",
    "Segmentation",
    "Task",
    "TaskKind",
    "kind_named",
]
