"""The base class of the methods, which turn the loss matrix into the number to minimise."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import torch
from pytorch_lightning import Callback
from torch import Tensor, nn

from mtg.data import TaskDataModule
from mtg.devices import Constant
from mtg.grouping import Grouping
from mtg.grouping.constraints import Constraints
from mtg.models import ModelSet
from mtg.models.networks import Networks
from mtg.tasks.task import Task
from mtg.training.relative_loss import RelativeLoss, relative_loss_for

# Gives the cost of so many models of these networks: the FLOPs to answer one example, or their trainable weights.
Cost: TypeAlias = Callable[[Networks, int], float]
# A backbone that was fitted without the trainer: the settings that set it apart, and its state dict.
Candidate: TypeAlias = tuple[dict[str, Any], dict[str, Tensor]]


class Trained(NamedTuple):
    """A search gives the models at their best epoch, and their m×K validation losses there."""

    models: ModelSet
    val_losses: Tensor


class Search(Protocol):
    """Lets a method train other models before its final training."""

    seed: int

    @property
    def _data(self) -> TaskDataModule: ...

    def _keep_best(self, method: "Method", models: ModelSet, candidates: Iterable[Candidate]) -> None:
        """Give the one backbone of `models` the candidate's state that has the lowest validation loss."""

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
            "variant" (one model, trained in another way), "equal-cost", "chance", "single-task" and
            "yardstick" (no network).
        awaits_search: True while its groups are unknown because `search` has not run.
        trains_after_search: False where `search` leaves the models finished.
        matches_cost: Whether K is only the number of models whose cost it matches.
        reads_weights: Whether it works on the models' weights or their gradients, which must then be whole.
    """

    latest: Tensor  # m×K: each task's losses on the last batch that had a label of it
    relative_loss: RelativeLoss | None
    role = "grouping"
    awaits_search = False
    trains_after_search = True
    matches_cost = False
    reads_weights = False
    _is_a_network = True  # otherwise no recipe applies to it, and it has no FLOPs to count
    # What it needs besides losses of any sign, which are all that a user's own module gives.
    _needs: str | None = None
    _pairs: Tensor | None = None
    _loss_weights: Constant | None = None

    # One step

    def objective(self, losses: Tensor, labelled: Tensor) -> Tensor:
        """Give the number to minimise, from the m×K losses and the mask of the tasks that have a label."""
        raise NotImplementedError

    def forward(self, losses: Tensor, labelled: Tensor) -> Tensor:
        self.latest.copy_(losses.detach().where(labelled[:, None], self.latest))
        if self.relative_loss is not None:
            losses = self.weighted(losses, self.relative_loss(losses, labelled))
        if self._loss_weights is not None:
            losses = self.weighted(losses, self._loss_weights.like(losses))
        return self.objective(losses, labelled)

    def weighted(self, losses: Tensor, weights: Tensor) -> Tensor:
        """Apply the m task weights of `relative_loss` to the m×K losses."""
        return losses * weights[:, None]

    def teachers(self) -> Tensor | None:
        """Give m×K weights with which each model's class probabilities count as a label, or None for no such pull."""
        return None

    def trained_pairs(self) -> Tensor | None:
        """Give an m×K mask, on the CPU, of the only pairs of task and model whose loss counts, or None for all."""
        if self._pairs is None:
            pairs = self._find_pairs()
            if pairs is not None:
                self._pairs = pairs.to("cpu", copy=True)  # once, since a read stalls the device
        return self._pairs

    def _find_pairs(self) -> Tensor | None:
        return None

    def _forget_pairs(self, *_: object) -> None:
        self._pairs = None

    def callbacks(self) -> list[Callback]:
        """Give the Lightning callbacks with which the method acts between steps."""
        return []

    # Before training

    @classmethod
    def _suits(cls, data: TaskDataModule) -> bool:
        """Say whether it can train on this data, so that a default study may include it."""
        return True

    def _check_data(self, data: TaskDataModule) -> None:
        """Refuse data that it cannot train on. A run calls this before `networks`."""

    def model_count(self, tasks: int, groups: int) -> int:
        """Give the number of models that it trains when the user asks for `groups`."""
        return groups

    def networks(self, given: Networks, groups: int, cost: Cost, maps: bool) -> Networks:
        """Give the networks that a run builds in place of the config's. `maps` says that there are per-pixel tasks."""
        return given

    def _keep_to(self, constraints: Constraints) -> bool:
        """Take on the user's constraints, after `setup`. Say whether its groups will keep to them."""
        return False

    def _for_blending(self) -> "Method":
        """Give the method that a run trains in this one's place if its answers may be blended."""
        return self

    def _set_up_for(self, models: ModelSet, relative_loss: bool) -> None:
        """Tell the method all that it may know of the models. `GroupingModule` calls this once."""
        self.setup(models.tasks, len(models))
        if models._prefers_routing:
            self.prefer_routing()
        self.relative_loss = relative_loss_for(models.layout) if relative_loss else None
        self._loss_weights = models.layout.loss_weights

    def setup(self, tasks: Sequence[Task], models: int) -> None:
        """Create the state, now that m and K are known."""
        self.task_names = [task.name for task in tasks]
        self.models = models  # their number, K
        self.relative_loss = None
        self.register_buffer("latest", torch.zeros(len(tasks), models))
        self.register_load_state_dict_post_hook(Method._forget_pairs)

    def expect_ties(self, val_counts: Tensor) -> None:
        """Learn that validation, with so many labels per task, may not tell the models apart."""

    def prefer_routing(self) -> None:
        """Learn that the models are copies of one pretrained network, so that a row had better meet only one."""

    def search(self, search: Search, models: ModelSet) -> None:
        """Do whatever comes before the training of `models`, such as training others to choose the groups."""

    # The result

    def assign(self, val_losses: Tensor) -> Tensor:
        """Choose the model that serves each task, from the m×K validation losses."""
        return val_losses.argmin(dim=1)

    def _groups(self, val_losses: Tensor) -> Tensor:
        """Give the model that each task belongs to where answers may be blended, from the m×K validation losses."""
        return self.assign(val_losses)

    def watched(self, served_losses: Tensor) -> Tensor:
        """Give the validation value that picks the best epoch, from each task's loss under its serving model."""
        if self._loss_weights is not None:
            served_losses = served_losses * self._loss_weights.like(served_losses)
        return served_losses.nanmean()

    def has_grouped(self) -> bool:
        """Say whether the models have specialised. A run keeps weights from before then only if it has no others."""
        return True

    def shares(self) -> Tensor:
        """Give the m×K soft assignment that the report draws, which is how each task's gradient is shared."""
        return torch.eye(self.models, device=self.latest.device)[self.latest.argmin(dim=1)]

    def unsure(self, assignment: Tensor) -> Tensor:
        """Mark the tasks that might as well belong to another model than the one that serves them."""
        return torch.zeros_like(assignment, dtype=torch.bool)

    def grouping(self, assignment: Sequence[int]) -> Grouping:
        """Give the groups by name, where `assignment` has each task's model."""
        return Grouping.from_assignment(self.task_names, assignment, self.models)
