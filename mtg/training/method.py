"""What a method is."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import torch
from pytorch_lightning import Callback
from torch import Tensor, nn

from mtg.grouping import Grouping
from mtg.models import ModelSet
from mtg.models.networks import Networks
from mtg.tasks.task import Task
from mtg.training.relative_loss import RelativeLoss

# What so many models of these networks cost: the FLOPs to answer one example, or else their trainable parameters.
Cost: TypeAlias = Callable[[Networks, int], float]


class Trained(NamedTuple):
    """Models at their best epoch, and their m×K validation losses there."""

    models: ModelSet
    val_losses: Tensor


class Search(Protocol):
    """What a method may use before its final training."""

    seed: int

    def train(
        self,
        name: str,
        method: "Method",
        count: int,
        seed: int | None = None,
        networks: Networks | None = None,
    ) -> Trained:
        """Train `count` models with the run's recipe, or with other `networks`. The time counts towards the run."""


class Method(nn.Module):
    """Turns the loss matrix into the objective. A subclass needs only `objective`.

    State belongs in buffers, so that checkpoints carry it.

    >>> class Mean(Method):
    ...     def objective(self, losses, labelled):
    ...         return losses[labelled].mean()
    >>> Mean().objective(torch.ones(3, 2), torch.tensor([True, False, True]))
    tensor(1.)

    Attributes:
        role: What a comparison takes it for: "grouping", "given", or the baselines "one-model" (naive MTL),
            "variant" (one model, trained in another way), "equal-cost", "chance" and "single-task".
        awaits_search: True while its groups are unknown because `search` has not run.
        trains_after_search: False where `search` leaves the models finished.
        matches_cost: Whether K is only the number of models whose cost it matches.
        reads_weights: Whether it works on the models' weights or their gradients, which must then be whole.
    """

    latest: Tensor
    role = "grouping"
    awaits_search = False
    trains_after_search = True
    matches_cost = False
    reads_weights = False
    _pairs: Tensor | None = None

    def model_count(self, tasks: int, groups: int) -> int:
        """How many models it trains when the user asks for `groups`."""
        return groups

    def networks(self, given: Networks, groups: int, cost: Cost, maps: bool) -> Networks:
        """What a run builds in place of the config's networks. `maps` says that there are per-pixel tasks."""
        return given

    def setup(self, tasks: Sequence[Task], models: int) -> None:
        """Create the state, now that m and K are known."""
        self.task_names, self.models = [task.name for task in tasks], models
        self.relative_loss: RelativeLoss | None = None
        self.register_buffer("latest", torch.zeros(len(tasks), models))
        self.register_load_state_dict_post_hook(Method._forget_pairs)

    def search(self, search: Search, models: ModelSet) -> None:
        """Do what comes before the training of `models`."""

    def callbacks(self) -> list[Callback]:
        return []

    def objective(self, losses: Tensor, labelled: Tensor) -> Tensor:
        """The number to minimise, from the m×K losses and the mask of the tasks that have a label."""
        raise NotImplementedError

    def forward(self, losses: Tensor, labelled: Tensor) -> Tensor:
        self.latest.copy_(losses.detach().where(labelled[:, None], self.latest))
        if self.relative_loss is not None:
            losses = self.weighted(losses, self.relative_loss(losses, labelled))
        return self.objective(losses, labelled)

    def weighted(self, losses: Tensor, weights: Tensor) -> Tensor:
        """The m×K losses under the m weights of `relative_loss`."""
        return losses * weights[:, None]

    def expect_ties(self, val_counts: Tensor) -> None:
        """Says that validation, with so many labels per task, may not tell the models apart."""

    def prefer_routing(self) -> None:
        """Says that the models are copies of one pretrained network, so that a row had better meet only one."""

    def teachers(self) -> Tensor | None:
        """m×K: how much each model's class probabilities count as a label for all, beside the true one."""
        return None

    def trained_pairs(self) -> Tensor | None:
        """m×K, on the CPU: where rows are routed or groups are fixed, the only pairs whose loss counts."""
        if self._pairs is None and (pairs := self._find_pairs()) is not None:
            self._pairs = pairs.to("cpu", copy=True)  # once, since a read stalls the device
        return self._pairs

    def _find_pairs(self) -> Tensor | None:
        return None

    def _forget_pairs(self, *_: object) -> None:
        self._pairs = None

    def has_grouped(self) -> bool:
        """False while the models are still generalists. A run keeps such weights only if it has no others."""
        return True

    def shares(self) -> Tensor:
        """The m×K soft assignment that the report draws: how each task's gradient is shared."""
        return torch.eye(self.models, device=self.latest.device)[self.latest.argmin(dim=1)]

    def assign(self, val_losses: Tensor) -> Tensor:
        """The model that serves each task."""
        return val_losses.argmin(dim=1)

    def unsure(self, assignment: Tensor) -> Tensor:
        """Which of the m tasks might as well belong to another model than the one that serves them."""
        return torch.zeros_like(assignment, dtype=torch.bool)

    def watched(self, served_losses: Tensor) -> Tensor:
        """The validation value that picks the best epoch, from each task's loss under its serving model."""
        return served_losses.nanmean()

    def grouping(self, assignment: Sequence[int]) -> Grouping:
        return Grouping.from_assignment(self.task_names, assignment, self.models)
