"""Tasks and their kinds. A kind owns a task's labels, head, loss, metrics and decoding."""

from mtg.tasks.classification import Binary, Multiclass
from mtg.tasks.kind import MetricColumn, TaskKind
from mtg.tasks.regression import Regression
from mtg.tasks.task import Task, kind_named

__all__ = ["Binary", "MetricColumn", "Multiclass", "Regression", "Task", "TaskKind", "kind_named"]
