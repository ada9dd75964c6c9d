"""A validation metric other than the loss, which picks the epoch to keep."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mtg.data.batch import Targets
from mtg.errors import unknown
from mtg.models.readout import Outputs
from mtg.tasks import Task
from mtg.training.extra_metrics import ExtraMetrics
from mtg.training.loss_matrix import ExampleLosses
from mtg.training.metrics import Scores, TaskScores


class Monitor:
    """Scores every model, since which one serves a task is known only when validation ends."""

    def __init__(self, name: str, tasks: Sequence[Task], models: int, extra: ExtraMetrics) -> None:
        columns = {
            key: shown
            for task in tasks
            for key, shown in {**task.handler.metric_columns, **extra.columns(task)}.items()
        }
        if name not in columns:
            raise unknown("metric to monitor:", name, ["loss", *columns])
        self.name, self.higher_is_better = name, columns[name].higher_is_better
        self._tasks, self._models, self._extra = tasks, models, extra
        self.reset()

    def reset(self) -> None:
        self._scores = [
            TaskScores(self._tasks, [k] * len(self._tasks), self._extra) for k in range(self._models)
        ]

    def update(self, outputs: Outputs, losses: ExampleLosses, targets: Targets) -> None:
        for scores in self._scores:
            scores.update(outputs, losses, targets)

    def compute(self, assignment: Sequence[int]) -> Tensor:
        """By task, under its serving model. NaN for a task that has no such metric."""
        scores: dict[str, Scores] = {}
        for model, own in enumerate(self._scores):
            scores |= own.compute({task for task, server in enumerate(assignment) if server == model})
        self.reset()
        values = [scores[task.name].get(self.name) for task in self._tasks]
        return torch.tensor([math.nan if value is None else value for value in values])
