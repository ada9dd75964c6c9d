"""Trains a grouping that is fixed in advance: given, or selected from affinities."""

import logging
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mtg.errors import InputError
from mtg.grouping import Grouping
from mtg.grouping.constraints import Constraints
from mtg.grouping.selection import Rule, select
from mtg.tasks.task import Task
from mtg.training.method import Method

log = logging.getLogger(__name__)


class FixedInAdvance(Method):
    """The base of the methods whose groups are fixed before training, by a call of `fix`.

    Each model minimises the sum of its own tasks' losses.
    """

    trains: Tensor  # m×K: whether model k trains on task i
    servers: Tensor  # the model that serves each task

    def setup(self, tasks: Sequence[Task], models: int) -> None:
        super().setup(tasks, models)
        self.register_buffer("trains", torch.ones(len(tasks), models, dtype=torch.bool))
        self.register_buffer("servers", torch.zeros(len(tasks), dtype=torch.long))

    def fix(self, grouping: Grouping) -> None:
        """Set which tasks each model trains on and serves. The grouping must have a group for each model."""
        if len(grouping.groups) != self.models:
            raise InputError(
                f"The grouping has {len(grouping.groups)} groups, and there are {self.models} models."
            )
        self.trains.copy_(torch.from_numpy(grouping.trains(self.task_names)))
        self.servers.copy_(torch.tensor(grouping.assignment(self.task_names)))
        self.awaits_search = False
        self._forget_pairs()

    def _keep_to(self, constraints: Constraints) -> bool:
        return not self.awaits_search and constraints.hold_for(self.servers.numpy())

    def _find_pairs(self) -> Tensor:
        return self.trains

    def objective(self, losses: Tensor, labelled: Tensor) -> Tensor:
        return (losses * (self.trains & labelled[:, None])).sum() / labelled.sum().clamp(min=1)

    def shares(self) -> Tensor:
        return self.trains / self.trains.sum(dim=1, keepdim=True)

    def assign(self, val_losses: Tensor) -> Tensor:
        return self.servers

    def grouping(self, assignment: Sequence[int]) -> Grouping:
        trained = []
        for trains_task in self.trains.T:
            indices = trains_task.nonzero()[:, 0].tolist()
            trained.append([self.task_names[index] for index in indices])
        return Grouping(super().grouping(assignment).groups, trained)


class Fixed(FixedInAdvance):
    """Trains one model for each of the groups that it is given. It is the method behind `mtg evaluate`.

    >>> Fixed([["beard", "moustache"], ["hat"]]).model_count(tasks=3, groups=3)
    2
    """

    role = "given"

    def __init__(self, groups: list[list[str]], also_trains: list[list[str]] | None = None) -> None:
        """
        Args:
            groups: For each model, the tasks that it serves.
            also_trains: For each model, the tasks that it trains on while another model serves them.
        """
        super().__init__()
        self._grouping = Grouping(groups, also_trains or ())

    def model_count(self, tasks: int, groups: int) -> int:
        return len(self._grouping.groups)

    def setup(self, tasks: Sequence[Task], models: int) -> None:
        super().setup(tasks, models)
        self.fix(self._grouping)


class Selected(FixedInAdvance):
    """The base of the methods that measure affinities between tasks and select groups by them, as HOA and TAG do."""

    awaits_search = True

    def select(self, affinity: np.ndarray, rule: Rule) -> None:
        """Select the groups that `rule` scores best on the m×m `affinity`, and fix them for training."""
        selection = select(affinity, self.task_names, self.models, rule)
        if not selection.exact:
            log.warning(
                "With %d tasks, a heuristic selects the groups, and may miss the best.", len(affinity)
            )
        self.fix(selection.grouping)
