"""mtg's default method: the STCH-Set objective, on a steadier loss matrix than one batch gives."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import torch
from pytorch_lightning import Callback
from torch import Tensor

from mtg.devices import Constant, with_gradient_of
from mtg.errors import InputError
from mtg.grouping.constraints import Constraints
from mtg.layouts import layout_for
from mtg.models import ModelSet
from mtg.scalarization import Schedule, soft_assignment, stch_set
from mtg.tasks.task import Task
from mtg.training.methods.stch_set_paper import StchSetPaper
from mtg.training.placement.placements import (
    LossSteeredPlacement,
    Placement,
    PooledPlacement,
    RoutedPlacement,
    SteeredPlacement,
)

_STANDARD_ERRORS = 2.0  # taking the spread of a loss between examples to be about its mean
_NEARLY_EVEN = 0.5  # of the serving model's share


class StchSet(StchSetPaper):
    """STCH-Set's weights come from a steadier matrix than the batch's, and apply to the batch's gradient.

    That matrix is a running mean of L, raised by `prior` wherever the probe suggests another model.
    The inner μ and the prior are fractions of the task's own loss, so they need no tuning to its scale.
    Once the probe has run, the models that share a task also learn each other's class probabilities.

    Example:
        mtg.fit(method="stch-set", method_args={"prior": 1, "distil": 0})
    """

    # Checkpoints hold these buffers under their names.
    running: Tensor  # m×K: the running mean of the loss matrix, after any relative weights
    seen: Tensor  # m×1: the number of batches that had a label of each task
    discouraged: Tensor  # m×K: 1 for every model but the one that is suggested for the task; 0 until then
    doubted: Tensor  # m: 1 where that suggestion is unsure
    pinned: Tensor  # m, only with constraints: the model that holds a task which they name, or −1

    constraints: Constraints | None = None

    former_defaults: ClassVar = {1: {"patience": None}}

    def __init__(
        self,
        mu: Schedule | float = Schedule(1.0),
        inner_mu: Schedule | float = Schedule(0.5, 0.2),
        memory: float = 0.95,
        prior: float = 0.5,
        probe_at: float = 0.3,
        distil: float = 3.0,
        looks: int = 2,
        patience: int | None = 5,
        floor: float = 0.0,
        route: bool | None = None,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            mu: The outer smoothing: how much the worst task dominates.
            inner_mu: The inner smoothing, as a fraction of the task's loss.
            memory: How much of the running mean each step keeps. 0 uses the batch alone.
            prior: By what fraction of its loss a model must beat the probe's choice. 0 skips the probe.
            probe_at: The fraction of the run at which the probe runs.
            distil: How much the blended class probabilities count as a label, where the true one counts 1.
            looks: How often the probe may run. It runs again while a task is near its constant baseline.
            patience: The probe runs early when the validation loss has not fallen this many times in a row.
            floor: The least weight with which a model learns a task, as a fraction of the task's best model's.
            route: Where tasks have their own examples, run each row through one model: the first until the probe,
                and then its group's copy of that. K models then cost what one does. By default, only adapters do.
        """
        super().__init__(mu, inner_mu, **kwargs)
        for name, value in (("memory", memory), ("probe_at", probe_at), ("floor", floor)):
            if not 0 <= value < 1:
                raise InputError(f"method_args.{name} must be at least 0 and below 1, found {value}.")
        for name, value in (("prior", prior), ("distil", distil)):
            if not 0 <= value < math.inf:
                raise InputError(f"method_args.{name} must be finite and at least 0, found {value}.")
        for name, count in (("looks", looks), ("patience", patience)):
            if count is not None and count < 1:
                raise InputError(f"method_args.{name} must be at least 1, found {count}.")
        self.memory = memory
        self.prior = prior
        self.probe_at = [look * probe_at for look in range(1, looks + 1) if look * probe_at < 1]
        self.distil = distil
        self.patience = patience
        self.floor = floor
        self.route = route

    def objective(self, losses: Tensor, labelled: Tensor) -> Tensor:
        """Give STCH-Set of the steering matrix, with the gradient of the batch's losses.

        The gradient by L[i, k] is task i's weight among the tasks, times model k's share of that task. Both are
        softmaxes of the steering matrix, so one noisy batch moves neither.
        """
        self._update_running_mean(losses, labelled)
        steering = self._placement.steering()
        return stch_set(
            with_gradient_of(steering.losses, losses),
            self.mu * self._placement.outer_mu_factor,
            steering.inner_mu,
            self.preference,
            self.ideal,
            labelled=labelled,
        )

    def _update_running_mean(self, losses: Tensor, labelled: Tensor) -> None:
        """It is the plain mean of a task's first batches, and an exponential one after those."""
        self.seen += labelled[:, None]
        rate = (1 / self.seen.clamp(min=1)).clamp(min=1 - self.memory) * labelled[:, None]
        self.running.lerp_(losses.detach().to(self.running.dtype), rate)

    def _placement_class(self) -> type[Placement]:
        """Choose the way in which this run places its tasks. A subclass may name another."""
        if self._layout.shares_heads:
            return PooledPlacement
        if self.prior == 0 or self.models == 1:
            return Placement
        if not self._layout.has_outputs:
            return LossSteeredPlacement
        wants_routing = self._prefers_routing if self.route is None else self.route
        if wants_routing and not self._layout.shares_examples:
            return RoutedPlacement
        return SteeredPlacement

    @cached_property
    def _placement(self) -> Placement:
        return self._placement_class()(self, self._layout, self._schedule)

    def setup(self, tasks: Sequence[Task], models: int) -> None:
        super().setup(tasks, models)
        self.register_buffer("running", torch.ones(len(tasks), models))
        self.register_buffer("seen", torch.zeros(len(tasks), 1))
        self.register_buffer("discouraged", torch.zeros(len(tasks), models))
        self.register_buffer("doubted", torch.zeros(len(tasks)))
        self.register_load_state_dict_pre_hook(_add_missing_doubts)
        self._layout = layout_for(tasks)
        if self.route and self._layout.shares_examples:
            raise InputError(
                "method_args.route needs tasks with their own examples. Give --data.task_column, or unset it."
            )
        self._prefers_routing = False
        self._distils = True
        vars(self).pop("_placement", None)  # the method may have been set up before, for other tasks
        self._val_counts: Constant | None = None
        val_counts = self._layout.scarce_validation_counts()
        if val_counts is not None:
            self.expect_ties(val_counts)

    def _set_up_for(self, models: ModelSet, relative_loss: bool) -> None:
        super()._set_up_for(models, relative_loss)
        self._placement.check(models)
        # Poolers soon learn a task's few own examples by heart. Their blend then only makes them too sure.
        self._distils = self._layout.shares_examples or not models._has_poolers

    def _keep_to(self, constraints: Constraints) -> bool:
        self.constraints = constraints
        self.register_buffer("pinned", torch.full((len(self.task_names),), -1))
        return True

    def expect_ties(self, val_counts: Tensor) -> None:
        self._val_counts = Constant(val_counts.float()[:, None])

    def prefer_routing(self) -> None:
        self._prefers_routing = True
        vars(self).pop("_placement", None)

    def callbacks(self) -> list[Callback]:
        return [*super().callbacks(), *self._placement.callbacks()]

    def has_grouped(self) -> bool:
        is_pinned = self.constraints is None or self.pinned.amax() >= 0
        return bool(self._placement.has_grouped() and is_pinned)

    def shares(self) -> Tensor:
        steering = self._placement.steering()
        return soft_assignment(steering.losses, steering.inner_mu)

    def teachers(self) -> Tensor | None:
        if self.distil == 0 or self.models == 1 or not (self._distils and self._placement.distils):
            return None
        # Until the tasks are placed, the pull would keep the models from finding their own.
        return self._placement.has_grouped() * self.distil * self.shares()

    def _find_pairs(self) -> Tensor | None:
        return self._placement.trained_pairs()

    def assign(self, val_losses: Tensor) -> Tensor:
        """Serve each task by the model with its lowest validation loss.

        Where ties are expected, a task leaves the model that trained it most only for a clearly better one. That
        is two standard errors, or the margin of `prior` if the probe was sure. So luck cannot place a task.
        """
        binding = self._placement.binding_assignment()
        return self._with_pins(self._best_models(val_losses) if binding is None else binding)

    def _with_pins(self, assignment: Tensor) -> Tensor:
        return assignment if self.constraints is None else self.pinned.where(self.pinned >= 0, assignment)

    def _best_models(self, val_losses: Tensor) -> Tensor:
        if self._val_counts is None:
            return super().assign(val_losses)
        shares = self.shares()
        margin_of_probe = self.prior * self.discouraged.amax() * (1 - self.doubted[:, None])
        margin_of_noise = _STANDARD_ERRORS * self._val_counts.like(shares).rsqrt()
        margin = margin_of_probe.maximum(margin_of_noise)
        level = val_losses.gather(1, shares.argmax(dim=1, keepdim=True)).abs()
        handicap = margin * level * (1 - shares / shares.amax(dim=1, keepdim=True))
        return (val_losses + handicap.nan_to_num()).argmin(dim=1)

    def _groups(self, val_losses: Tensor) -> Tensor:
        """A task belongs to the model that trained it most, whichever models answer it."""
        binding = self._placement.binding_assignment()
        return self._with_pins(self.shares().argmax(dim=1) if binding is None else binding)

    def unsure(self, assignment: Tensor) -> Tensor:
        """Mark a task if the probe was unsure of it, it is shared about evenly, or it has left the probe's choice."""
        shares = self.shares()
        serving_share = shares.gather(1, assignment[:, None])
        is_shared = (shares > _NEARLY_EVEN * serving_share).sum(dim=1) > 1
        is_overruled = self.discouraged.gather(1, assignment[:, None])[:, 0] > 0
        is_unsure = (self.doubted > 0) | is_shared | is_overruled
        return is_unsure if self.constraints is None else is_unsure & (self.pinned < 0)


def _add_missing_doubts(method: StchSet, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """A checkpoint of an earlier release has no buffer `doubted`."""
    if f"{prefix}discouraged" in state:
        state.setdefault(f"{prefix}doubted", torch.zeros_like(method.doubted))
