"""The ways in which the default method places tasks on models.

`StchSet` has one objective. A placement gives it the steering matrix, m×K, which decides how much each model trains
each task: the lower a model's entry in a task's row, the larger its share. `StchSet._placement_class` chooses one
placement for the whole run. Which model serves a task in the end is a separate choice, which validation makes.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import LambdaCallback
from torch import Tensor

from mtg.data import TaskDataModule
from mtg.devices import Constant
from mtg.errors import InputError
from mtg.grouping.affinities import discount_hubs
from mtg.grouping.constraints import Constraints
from mtg.layouts import Layout
from mtg.models import ModelSet
from mtg.training.callbacks.mu_schedule import MuSchedule, progress
from mtg.training.distributed import gathered
from mtg.training.placement.clustering import move_to_closest, suggest_models, unsure_tasks
from mtg.training.placement.loss_probe import LossProbe
from mtg.training.placement.probe import BranchingProbe, Probe
from mtg.training.placement.second_opinion import second_opinion

_NOISY_OUTER_MU = 100.0  # where a task's loss is too noisy to weigh it by, all tasks weigh about the same
_MAP_INTERFERENCE = 4  # maps do not distil, and get in each other's way even at a small weight
_HANDICAP_OF_A_PIN = 1.0  # of the task's loss, on every model but the one that a constraint holds it to
_LEAST_SHARE = 1e-5
_NEVER = 1e4  # the handicap of a model that does not see the task's rows
_TASK_VECTORS_LEARN_FROM = 0.5  # of the run
_TASK_VECTORS_FEWEST_EPOCHS = 5  # a vector moves only on its own task's rows, of which there may be few


class MethodState(Protocol):
    """A placement may use these buffers and settings of its `StchSet`, which describes them."""

    running: Tensor
    discouraged: Tensor
    doubted: Tensor
    inner_mu: Tensor
    models: int
    prior: float
    floor: float
    probe_at: list[float]
    patience: int | None
    constraints: Constraints | None
    pinned: Tensor

    def _forget_pairs(self) -> None: ...


class Steering(NamedTuple):
    """A task's shares of the models are softmax(−losses / inner_mu), over its row of the m×K `losses`."""

    losses: Tensor
    inner_mu: Tensor


class Placement:
    """Lets the running losses place the tasks: each drifts to the model that does best on it.

    A placement has no state of its own. It keeps all in the method's buffers, which checkpoints carry.

    Attributes:
        outer_mu_factor: Multiplies the outer μ. A large one weighs all tasks alike.
        inner_mu_factor: Multiplies the inner μ. A small one ties each task firmly to one model.
        distils: Whether the models that share a task learn each other's class probabilities.
    """

    outer_mu_factor = 1.0
    inner_mu_factor = 1.0
    distils = True

    def __init__(self, method: MethodState, layout: Layout, schedule: MuSchedule) -> None:
        self.method = method
        self.layout = layout
        self.schedule = schedule

    def steering(self) -> Steering:
        """Give the running losses with any handicaps, and each task's inner μ. It runs in every step."""
        method = self.method
        level = method.running.nan_to_num(1.0, 1.0, 1.0).amin(dim=1).abs().clamp(min=1e-8)
        running = method.running
        if self.layout.least_levels is not None:
            # Losses of any scale and sign are each brought to a level of 1.
            level = level.maximum(self.layout.least_levels.like(level))
            running = 1 + (running - running.amin(dim=1, keepdim=True)) / level[:, None]
            level = torch.ones_like(level)
        losses = self.handicapped(running, level)
        inner_mu = method.inner_mu * level * self.inner_mu_factor
        if method.constraints is not None:
            losses = losses.where(method.pinned[:, None] < 0, self._pinned_losses(level, inner_mu))
        if method.floor:
            ceiling = losses.amin(dim=1) - math.log(method.floor) * inner_mu
            losses = losses.minimum(ceiling[:, None])
        return Steering(losses, inner_mu)

    def _pinned_losses(self, level: Tensor, inner_mu: Tensor) -> Tensor:
        """Give the steering matrix that holds each task to its pin, or to the shares that the constraints state."""
        if self._log_shares is not None:
            return level[:, None] - inner_mu[:, None] * self._log_shares.like(level)
        is_elsewhere = torch.arange(self.method.models, device=level.device) != self.method.pinned[:, None]
        return level[:, None] * (1 + _HANDICAP_OF_A_PIN * is_elsewhere)

    @cached_property
    def _log_shares(self) -> Constant | None:
        constraints = self.method.constraints
        shares = None if constraints is None else constraints.shares
        return None if shares is None else Constant(np.log(shares.clip(min=_LEAST_SHARE), dtype=np.float32))

    def handicapped(self, running: Tensor, level: Tensor) -> Tensor:
        """Raise the m×K running losses where a task should not go. `level` is each task's lowest."""
        return running

    def check(self, models: ModelSet) -> None:
        """Refuse models whose tasks it cannot place, before they train."""

    def callbacks(self) -> list[Callback]:
        """Give the callbacks that act between steps, as the probe does."""
        return (
            [] if self.method.constraints is None else [LambdaCallback(on_train_batch_end=self._pin_in_time)]
        )

    def pin(self, assignment: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """Give the nearest assignment that keeps to the user's constraints, and hold their tasks there."""
        constraints = self.method.constraints
        if constraints is None:
            return assignment
        assignment = constraints.nearest(assignment, costs)
        self.method.pinned.copy_(torch.from_numpy(np.where(constraints.is_bound, assignment, -1)))
        return assignment

    def relative_losses(self) -> np.ndarray:
        """Give the m×K running losses, each task's divided by their mean size."""
        running = self.method.running.cpu().double().numpy()
        return running / np.abs(running).mean(axis=1, keepdims=True).clip(min=1e-12)

    def _pin_in_time(self, trainer: Trainer, *_: object) -> None:
        """With no probe, the losses place the constrained tasks, at the time when the probe would."""
        step = max(int(min(self.method.probe_at, default=0) * trainer.estimated_stepping_batches), 1)
        if trainer.global_step == step:
            costs = self.relative_losses()
            self.pin(costs.argmin(axis=1), costs)

    def has_grouped(self) -> Tensor | float:
        """Give 1 once the tasks are placed, and 0 before. Until then no model distils, and no epoch is preferred.

        A value that depends on a buffer stays a tensor, since reading it in every step would stall the device.
        """
        return 1.0

    def trained_pairs(self) -> Tensor | None:
        """Give the m×K mask of the only pairs of task and model that need to run, or None for all."""
        return None

    def binding_assignment(self) -> Tensor | None:
        """Give the model that must serve each task, or None to let validation choose."""
        return None


class SuggestingPlacement(Placement):
    """Suggests a model for each task at some point of the run. The other models then get a handicap.

    A subclass calls `suggest` from one of its `callbacks`. Callbacks run again in a run that resumes, so one that
    should suggest only once asks `has_grouped` first.

    Attributes:
        is_binding: Whether the suggested model serves the task, even if another has a lower validation loss.
    """

    is_binding = False

    def suggest(self, assignment: np.ndarray) -> None:
        """Suggest model `assignment[i]` for task i. Every process must suggest the same."""
        assignment = self.pin(assignment, self.relative_losses() - np.eye(self.method.models)[assignment])
        self.method.discouraged.copy_(1 - torch.eye(self.method.models)[assignment])
        self.method._forget_pairs()

    def suggested_models(self) -> Tensor:
        """Give each task's suggested model. Before any suggestion, that is the first."""
        return self.method.discouraged.argmin(dim=1)

    def handicapped(self, running: Tensor, level: Tensor) -> Tensor:
        prior = self.method.prior * _MAP_INTERFERENCE if self.layout.reads_maps else self.method.prior
        return running + prior * level[:, None] * self.method.discouraged

    def has_grouped(self) -> Tensor | float:
        return self.method.discouraged.amax() if self.method.models > 1 else 1.0

    def binding_assignment(self) -> Tensor | None:
        return self.suggested_models() if self.is_binding else None


class SteeredPlacement(SuggestingPlacement):
    """Every model trains every task until the probe has measured which tasks read the same evidence.

    The tasks are then clustered, and each cluster is suggested to the model that suits it best so far.
    """

    def callbacks(self) -> list[Callback]:
        method = self.method
        return [Probe(method.probe_at, self.place, self.reconsider, self.schedule, method.patience)]

    def place(self, affinity: np.ndarray, learned: np.ndarray) -> None:
        """Suggest models from the probe's affinities, and its mask of the tasks that beat a constant."""
        count = self.method.models
        affinity = self.corrected(affinity)
        constraints = self.method.constraints
        clustered = affinity if constraints is None else constraints.for_clustering(affinity)
        assignment = suggest_models(clustered, learned, self.method.running.cpu().double().numpy())
        if not self.layout.shares_examples:  # a small task's affinities are noisy
            assignment = move_to_closest(affinity, assignment, count)
        self.suggest(assignment)
        self.method.doubted.copy_(torch.from_numpy(unsure_tasks(affinity, assignment, count) | ~learned))

    def corrected(self, affinity: np.ndarray) -> np.ndarray:
        """Give the affinity that is clustered, from the one that was measured."""
        return discount_hubs(affinity)

    def reconsider(self, models: ModelSet, data: TaskDataModule) -> None:
        """Let the labels of each unsure task move it to a model that explains them clearly better."""
        unsure = self.method.doubted.nonzero()[:, 0].tolist()
        assignment = second_opinion(models, data, self.suggested_models().cpu().numpy(), unsure)
        # The first process decides, since batch norms may differ between them.
        self.suggest(gathered(assignment)[0])


class LossSteeredPlacement(SteeredPlacement):
    """Does the same for a user's own module, whose probe reads the gradients of its losses.

    Nothing says how large a difference in such a loss is. So a model that is not discouraged counts as at most half
    the handicap behind the best.
    """

    def handicapped(self, running: Tensor, level: Tensor) -> Tensor:
        ceiling = (1 + self.method.prior / 2) * level[:, None]
        return super().handicapped(
            running.where(self.method.discouraged > 0, running.minimum(ceiling)), level
        )

    def check(self, models: Any) -> None:
        if not models.traits.probe_layers:
            raise InputError(
                "The probe compares the tasks at a layer that trains and that they share, and "
                f"{type(models.backbones[0]).__name__} calls no such submodule. Unfreeze a shared layer, or put it in "
                "an nn.Module. method_args={'prior': 0} trains without the probe."
            )

    def callbacks(self) -> list[Callback]:
        method = self.method
        return [LossProbe(method.probe_at, self.place, None, self.schedule, method.patience)]


class RoutedPlacement(SteeredPlacement):
    """Each row runs through one model: the first until the probe, and then its group's copy of the first.

    So K models cost what one does. It needs tasks with their own examples.
    """

    outer_mu_factor = _NOISY_OUTER_MU
    distils = False
    is_binding = True

    def trained_pairs(self) -> Tensor:
        suggested = self.suggested_models()[:, None]
        return torch.arange(self.method.models, device=suggested.device) == suggested

    def steering(self) -> Steering:
        is_suggested = self.trained_pairs()
        own_loss = self.method.running.where(is_suggested, 0.0).sum(dim=1, keepdim=True)
        return Steering(own_loss + _NEVER * ~is_suggested, self.method.inner_mu.expand(len(own_loss)))

    def callbacks(self) -> list[Callback]:
        method = self.method
        return [BranchingProbe(method.probe_at[:1], self.place, None, self.schedule, method.patience)]


class PooledPlacement(Placement):
    """The tasks of a model share its head, so their losses alone say where they belong, and no probe is needed."""

    outer_mu_factor = _NOISY_OUTER_MU
    inner_mu_factor = 0.4  # with no handicap, the loss alone must tie a task to a model
    distils = False

    def callbacks(self) -> list[Callback]:
        holding = (
            [LambdaCallback(on_before_optimizer_step=_hold_task_vectors)] if self.method.models > 1 else []
        )
        return [*holding, *super().callbacks()]


def _hold_task_vectors(trainer: Trainer, module: Any, _: object) -> None:
    """Keep any task embedding still at first. With it one model suits every task, and no groups would form."""
    steps_left = trainer.estimated_stepping_batches - trainer.global_step
    epochs_left = steps_left * trainer.accumulate_grad_batches / trainer.num_training_batches
    if progress(trainer) < _TASK_VECTORS_LEARN_FROM and epochs_left > _TASK_VECTORS_FEWEST_EPOCHS:
        for weight in module.models._task_vector_weights():
            weight.grad = None
