"""The callback that measures, early in the run, which tasks belong together."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from mtg.data import TaskDataModule
from mtg.data.batch import Batch, Inputs
from mtg.grouping.affinities import Affinities
from mtg.models import ModelSet
from mtg.models.sharding import with_whole_model
from mtg.training.callbacks.mu_schedule import MuSchedule
from mtg.training.distributed import summed
from mtg.training.module import GroupingModule
from mtg.training.placement.affinity import answer_affinity, at_landmarks, task_affinity

_STEPS = 6
_MOST_STEPS = 24
LEARNED_BELOW = 0.95  # of the constant predictor's loss


class Sampling(NamedTuple):
    """So many batches measure the affinity, with so many steps from one to the next."""

    batches: int
    spacing: int


class Probe(Callback):
    """Measures the tasks' affinity on a few batches, taking the models in turn. One such measurement is a look.

    A look ends with a call of `report`. Once all tasks beat their constant baseline, the probe does not measure again.

    A small task's head is noisy from step to step. So where tasks have their own examples, the batches are more, and
    spread over the last half of the steps so far. It is enough that most tasks are learned, since overfitting blurs
    a later measurement. The later looks then call `reconsider`.

    A run may be far longer than its data needs, and the loss jumps after the probe until μ has fallen. So
    early stopping waits for both. When the validation loss stalls before then, the probe runs at once and
    `schedule` is cut short. Without early stopping, `patience` stalls before the probe do the same.

    Args:
        at: The fractions of the run at which a look ends.
        report: Takes the affinities to the landmarks, and the mask of the tasks that beat their constant baseline.
        reconsider: Takes the models and the data, in place of a further measurement.
        schedule: The run's schedule of μ.
        patience: How many validations in a row may fail to improve before the probe runs early.
    """

    def __init__(
        self,
        at: Sequence[float],
        report: Callable[[np.ndarray, np.ndarray], None],
        reconsider: Callable[[ModelSet, TaskDataModule], None] | None,
        schedule: MuSchedule,
        patience: int | None,
    ) -> None:
        self._at = at
        self._report = report
        self._reconsider = reconsider
        self._schedule = schedule
        self._patience = patience
        self._sums: dict[str, Tensor] = {}  # what the current look has measured so far
        self._constant_outputs: Tensor | None = None
        self._has_finished = False
        self._early_look_end: int | None = None  # the step of a first look that was brought forward
        self._best_val_loss = math.inf
        self._stalls = 0
        self._resets_patience = False
        self.affinities: Affinities | None = None  # of the latest look

    # Measuring

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Batch, batch_idx: int
    ) -> None:
        module = cast(GroupingModule, pl_module)
        coming_ends = [end for end in self._look_ends(trainer) if end >= trainer.global_step]
        ends_a_step = (batch_idx + 1) % trainer.accumulate_grad_batches == 0 or trainer.is_last_batch
        if not coming_ends or not ends_a_step:
            return
        steps_left = min(coming_ends) - trainer.global_step
        if self._has_finished:
            if steps_left == 0:
                self._look_again(trainer, module.models)
            return
        self._measure(trainer, module, batch, steps_left)
        if steps_left == 0:
            self._resets_patience = True
            self._schedule.cut_short |= self._early_look_end is not None
            self._conclude(trainer, module.models)
            self._sums = {}

    def _look_ends(self, trainer: Trainer) -> list[int]:
        """Give the step at which each look ends."""
        if self._early_look_end is not None:
            return [self._early_look_end * look for look in range(1, len(self._at) + 1)]
        return [max(int(at * trainer.estimated_stepping_batches), 1) for at in self._at]

    def _measure(self, trainer: Trainer, module: GroupingModule, batch: Batch, steps_left: int) -> None:
        models = module.models
        if steps_left < self._steps_against_baseline(trainer, models):
            self._add("excess", self._excess_loss(module, batch))
        sampling = self._sampling(trainer, models)
        batches_left, steps_to_next = divmod(steps_left, sampling.spacing)
        if batches_left < sampling.batches and steps_to_next == 0:
            self._add("affinity", self._affinity(models, batches_left % len(models), batch[0]))

    def _add(self, name: str, value: Tensor) -> None:
        so_far = self._sums.get(name, torch.zeros_like(value, device="cpu"))
        if so_far.shape != value.shape:  # an earlier release's checkpoint has compared all pairs
            so_far = at_landmarks(so_far)
        self._sums[name] = value.cpu() + so_far

    def _sampling(self, trainer: Trainer, models: ModelSet) -> Sampling:
        """Each batch costs one backward pass per task."""
        if models.layout.shares_examples or self._early_look_end is not None:
            return Sampling(_STEPS, spacing=1)
        affordable = int(trainer.estimated_stepping_batches / (4 * len(models.tasks)))
        batches = min(max(affordable, _STEPS), _MOST_STEPS)
        return Sampling(batches, spacing=max(self._look_ends(trainer)[0] // (2 * batches), 1))

    def _affinity(self, models: ModelSet, model: int, inputs: Inputs) -> Tensor:
        return summed(task_affinity(with_whole_model(models, model), model, inputs))

    def _steps_against_baseline(self, trainer: Trainer, models: ModelSet) -> int:
        """A task must beat its baseline over so many steps. A small task's own examples are spread over an epoch."""
        if models.layout.shares_examples:
            return _STEPS
        return max(_STEPS, int(min(trainer.num_training_batches, trainer.estimated_stepping_batches / 10)))

    def _excess_loss(self, module: GroupingModule, batch: Batch) -> Tensor:
        """Give the amount by which each task's loss on the batch is above what counts as learned."""
        layout = module.models.layout
        if self._constant_outputs is None:
            self._constant_outputs = layout.constant_outputs()
        _, targets = batch
        losses = module.method.latest
        constant = layout.repeat_outputs(self._constant_outputs.to(losses), targets)
        baseline, labelled = module.loss_matrix(constant, targets)
        return (losses.mean(dim=1) - LEARNED_BELOW * baseline[:, 0]) * labelled

    def _conclude(self, trainer: Trainer, models: ModelSet) -> None:
        learned = self._sums["excess"].numpy() < 0
        self._has_finished = bool(learned.all() if models.layout.shares_examples else learned.mean() >= 0.5)
        self._found(self._sums["affinity"], learned)

    def _found(self, affinity: Tensor, learned: np.ndarray) -> None:
        measured = at_landmarks(affinity).double().numpy()
        self.affinities = Affinities.of(measured)
        self._report(measured, learned)

    def _look_again(self, trainer: Trainer, models: ModelSet) -> None:
        data = getattr(trainer, "datamodule", None)
        if self._reconsider and not models.layout.shares_examples and isinstance(data, TaskDataModule):
            self._reconsider(models, data)

    # Keeping early stopping from ending the run before the tasks are placed

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not _is_validating_a_fit(trainer):
            return
        if self._resets_patience or not self._schedule.cut_short:
            for stopper in trainer.early_stopping_callbacks:
                stopper.wait_count = 0
                stopper.best_score = torch.tensor(math.inf if stopper.mode == "min" else -math.inf)
        if self._resets_patience:
            self._best_val_loss = math.inf
            self._stalls = 0
            self._resets_patience = False

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not _is_validating_a_fit(trainer) or self._schedule.cut_short:
            return
        self._count_stalls(trainer, float(cast(GroupingModule, pl_module).val_loss))
        stoppers = trainer.early_stopping_callbacks
        would_stop = any(self._stalls >= max(stopper.patience, 1) for stopper in stoppers)
        is_out_of_patience = self._stalls >= (self._patience or math.inf)
        steps_to_first_look = self._look_ends(trainer)[0] - trainer.global_step
        if steps_to_first_look <= 0 and would_stop:
            self._schedule.cut_short = True
            self._resets_patience = True
        elif steps_to_first_look > _STEPS and (would_stop or is_out_of_patience):
            self._early_look_end = trainer.global_step + _STEPS

    def _count_stalls(self, trainer: Trainer, val_loss: float) -> None:
        stoppers = [stopper for stopper in trainer.early_stopping_callbacks if stopper.monitor == "val_loss"]
        least_gain = max((abs(stopper.min_delta) for stopper in stoppers), default=0)
        if val_loss < self._best_val_loss - least_gain:
            self._best_val_loss = val_loss
            self._stalls = 0
        else:
            self._stalls += 1

    # Checkpoints

    def state_dict(self) -> dict[str, Any]:
        waiting = [
            self._early_look_end,
            self._best_val_loss,
            self._stalls,
            self._resets_patience,
            self._schedule.cut_short,
        ]
        arrays = [] if self.affinities is None else [self.affinities.factors, self.affinities.values]
        found = [torch.from_numpy(array) for array in arrays]
        return {**self._sums, "all_learned": self._has_finished, "waiting": waiting, "found": found}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._sums = {name: state_dict[name] for name in ("excess", "affinity") if name in state_dict}
        self._has_finished = state_dict.get("all_learned", False)
        if state_dict.get("found"):
            self.affinities = Affinities(*(part.numpy() for part in state_dict["found"]))
        if "waiting" in state_dict:
            (
                self._early_look_end,
                self._best_val_loss,
                self._stalls,
                self._resets_patience,
                self._schedule.cut_short,
            ) = state_dict["waiting"]


class BranchingProbe(Probe):
    """Measures for routed rows, where only the first model has trained so far, and then copies that model.

    Every task counts as learned, since one may need a model of its own to be learned.
    """

    def _sampling(self, trainer: Trainer, models: ModelSet) -> Sampling:
        """Each batch costs only one forward pass."""
        if self._early_look_end is not None:
            return Sampling(_STEPS, spacing=1)
        return Sampling(_MOST_STEPS, spacing=max(self._look_ends(trainer)[0] // (4 * _MOST_STEPS), 1))

    def _affinity(self, models: ModelSet, model: int, inputs: Inputs) -> Tensor:
        return answer_affinity(with_whole_model(models, 0), inputs)

    def _steps_against_baseline(self, trainer: Trainer, models: ModelSet) -> int:
        return 0

    def _conclude(self, trainer: Trainer, models: ModelSet) -> None:
        self._found(self._sums["affinity"], np.ones(len(models.tasks), bool))
        _copy_first_model(models, trainer.optimizers[0])


def _is_validating_a_fit(trainer: Trainer) -> bool:
    return trainer.state.fn == "fit" and not trainer.sanity_checking


@torch.no_grad()
def _copy_first_model(models: ModelSet, optimizer: torch.optim.Optimizer) -> None:
    """Copy it over the others with its optimiser's state, so that they go on as it would."""
    for first, *others in (models.backbones, models.heads):
        for other in others:
            for source, target in zip(first.buffers(), other.buffers(), strict=True):
                target.copy_(source)
            for source, target in zip(first.parameters(), other.parameters(), strict=True):
                if target is not source:
                    target.copy_(source)
                    if source in optimizer.state:
                        optimizer.state[target] = deepcopy(optimizer.state[source])
