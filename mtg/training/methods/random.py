"""A grouping drawn by chance, which shows what K models gain by their size alone."""

from collections.abc import Sequence

import numpy as np
import torch
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import LambdaCallback
from torch import Tensor

from mtg.data import TaskDataModule
from mtg.grouping import Grouping
from mtg.grouping.constraints import Constraints
from mtg.models import ModelSet
from mtg.tasks.task import Task
from mtg.training.method import Method, Search
from mtg.training.methods.fixed import FixedInAdvance
from mtg.training.methods.stch_set import StchSet
from mtg.training.placement.placements import (
    Placement,
    PooledPlacement,
    SteeredPlacement,
    SuggestingPlacement,
)


class Random(FixedInAdvance):
    """Trains a random partition of the tasks into K groups, which it draws by the run's seed.

    In a run that may blend, it trains and blends as the default method does, and differs only in its groups.
    Otherwise each model trains its own group alone.

    Example:
        mtg.fit(method="random")
    """

    role = "chance"
    awaits_search = True
    _constraints: Constraints | None = None

    def search(self, search: Search, models: ModelSet) -> None:
        self.fix(_drawn_grouping(self, self._constraints, search.seed))

    def _keep_to(self, constraints: Constraints) -> bool:
        self._constraints = constraints
        return True

    def _for_blending(self) -> Method:
        return DrawnStchSet() if type(self) is Random else self


class DrawnStchSet(StchSet):
    """Trains as the default method does, with groups that are drawn by the run's seed and never change."""

    role = "chance"
    awaits_search = True
    drawn: Tensor  # each task's model

    def setup(self, tasks: Sequence[Task], models: int) -> None:
        super().setup(tasks, models)
        self.register_buffer("drawn", torch.zeros(len(tasks), dtype=torch.long))

    def search(self, search: Search, models: ModelSet) -> None:
        grouping = _drawn_grouping(self, self.constraints, search.seed)
        self.drawn.copy_(torch.tensor(grouping.assignment(self.task_names)))
        self.awaits_search = False

    def _placement_class(self) -> type[Placement]:
        if self.models == 1:
            return Placement
        return _DrawnPooled if self._layout.shares_heads else _DrawnSteered


def _drawn_grouping(method: Method, constraints: Constraints | None, seed: int) -> Grouping:
    if constraints is None:
        return Grouping.random(method.task_names, method.models, seed)
    return Grouping.from_assignment(method.task_names, constraints.random(seed), method.models)


class _Drawn(SuggestingPlacement):
    """Suggests the drawn groups. From then on, no difference in loss moves a task."""

    method: DrawnStchSet
    is_binding = True

    def suggest_drawn(self, *_: object) -> None:
        """Suggest the groups that the method has drawn."""
        self.suggest(self.method.drawn.cpu().numpy())

    def handicapped(self, running: Tensor, level: Tensor) -> Tensor:
        alike = running.lerp(level[:, None].expand_as(running), self.has_grouped())
        return super().handicapped(alike, level)


class _DrawnSteered(_Drawn, SteeredPlacement):
    """Places the tasks when the probe would."""

    def place(self, affinity: np.ndarray, learned: np.ndarray) -> None:
        self.suggest_drawn()

    def reconsider(self, models: ModelSet, data: TaskDataModule) -> None:
        pass


class _DrawnPooled(_Drawn, PooledPlacement):
    """Places the tasks at the start, since pooled heads have no probe."""

    def callbacks(self) -> list[Callback]:
        return [*super().callbacks(), LambdaCallback(on_train_start=self.suggest_drawn)]
