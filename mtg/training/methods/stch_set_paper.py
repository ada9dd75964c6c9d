"""The smooth Tchebycheff set scalarization as published: Lin et al., ICLR 2025, arXiv:2405.19650."""

from collections.abc import Sequence
from typing import Any

import torch
from pytorch_lightning import Callback
from torch import Tensor

from mtg.scalarization import Schedule, soft_assignment, stch_set
from mtg.tasks.task import Task
from mtg.training.callbacks.mu_schedule import MuSchedule
from mtg.training.methods.tch_set import TchSet


class StchSetPaper(TchSet):
    """Minimises STCH-Set of each batch's own loss matrix, by default with one μ that falls from 1 to 0.05.

    Example:
        mtg.fit(method="stch-set-paper", method_args={"mu": 0.1})
    """

    mu: Tensor
    inner_mu: Tensor

    def __init__(
        self,
        mu: Schedule | float = Schedule.paper(),
        inner_mu: Schedule | float = Schedule.paper(),
        **kwargs: Any,
    ) -> None:
        """
        Args:
            mu: The outer smoothing: how much the worst task dominates.
            inner_mu: The inner smoothing: how firmly a task is tied to one model.
        """
        super().__init__(**kwargs)
        self._schedule = MuSchedule(_as_schedule(mu), _as_schedule(inner_mu))

    def setup(self, tasks: Sequence[Task], models: int) -> None:
        super().setup(tasks, models)
        for name, schedule in self._schedule.schedules.items():
            self.register_buffer(name, torch.tensor(float(schedule.start)))

    def callbacks(self) -> list[Callback]:
        return [self._schedule]

    def objective(self, losses: Tensor, labelled: Tensor) -> Tensor:
        return stch_set(losses, self.mu, self.inner_mu, self.preference, self.ideal, labelled=labelled)

    def shares(self) -> Tensor:
        return soft_assignment(self.latest, self.inner_mu)


def _as_schedule(mu: Schedule | float) -> Schedule:
    return mu if isinstance(mu, Schedule) else Schedule(mu)
