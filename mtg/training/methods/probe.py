"""Early in the run, measures which tasks belong together."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any, cast

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from mtg.data import TaskDataModule
from mtg.data.batch import Batch, Inputs
from mtg.models import ModelSet
from mtg.models.sharding import with_whole_model
from mtg.training.callbacks.mu_schedule import MuSchedule
from mtg.training.distributed import summed
from mtg.training.methods.affinity import answer_affinity, task_affinity
from mtg.training.module import GroupingModule

_STEPS, _MOST_STEPS = 6, 24
_LEARNED_BELOW = 0.95  # of the constant predictor's loss


class Probe(Callback):
    """Measures a few batches up to each fraction `at` of the run, taking the models in turn.

    Then it calls `report` with the m×m affinity, and with which tasks beat their constant baseline.
    Once they all do, it does not measure again.

    A small task's head is noisy from step to step. So where tasks have their own examples, the batches are more, and
    spread over the last half of the steps so far. It is enough that most tasks are learned, since overfitting blurs
    a later measurement. The later looks then call `reconsider`.

    A run may be far longer than its data needs, and the loss jumps after the probe until μ has fallen. So
    early stopping waits for both. When the validation loss stalls before then, the probe runs at once and
    `schedule` is cut short. Without early stopping, `patience` stalls before the probe do the same.
    """

    def __init__(
        self,
        at: Sequence[float],
        report: Callable[[np.ndarray, np.ndarray], None],
        reconsider: Callable[[ModelSet, TaskDataModule], None] | None,
        schedule: MuSchedule,
        patience: int | None,
    ) -> None:
        self._at, self._report, self._schedule, self._patience = at, report, schedule, patience
        self._reconsider = reconsider
        self._sums: dict[str, Tensor] = {}
        self._constants: Tensor | None = None
        self._all_learned = False
        self._hurried_to: int | None = None  # the step of a first measurement that was brought forward
        self._best, self._stalls = math.inf, 0
        self._starts_afresh = False

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Batch, batch_idx: int
    ) -> None:
        module, step = cast(GroupingModule, pl_module), trainer.global_step
        steps_left = min((end - step for end in self._steps(trainer) if end >= step), default=None)
        ends_a_step = (batch_idx + 1) % trainer.accumulate_grad_batches == 0 or trainer.is_last_batch
        if steps_left is None or not ends_a_step:
            return
        shares_examples, data = module.models.layout.measures_every_task, getattr(trainer, "datamodule", None)
        if self._all_learned:
            if (
                steps_left == 0
                and self._reconsider
                and not shares_examples
                and isinstance(data, TaskDataModule)
            ):
                self._reconsider(module.models, data)
            return
        self._measure(trainer, module, batch, steps_left)
        if steps_left == 0:
            sums, self._sums = self._sums, {}
            self._starts_afresh = True
            self._schedule.cut_short |= self._hurried_to is not None
            self._conclude(trainer, module.models, sums)

    def _conclude(self, trainer: Trainer, models: ModelSet, sums: dict[str, Tensor]) -> None:
        learned = sums["excess"].numpy() < 0
        self._all_learned = bool(
            learned.all() if models.layout.measures_every_task else learned.mean() >= 0.5
        )
        self._report(sums["affinity"].double().numpy(), learned)

    def _measure(self, trainer: Trainer, module: GroupingModule, batch: Batch, steps_left: int) -> None:
        measured, models = {}, module.models
        if steps_left < self._steps_judged(trainer, models):
            if self._constants is None:
                self._constants = models.layout.constant_outputs()
            measured["excess"] = _excess(module, batch, self._constants)
        count, apart = self._batches(trainer, models)
        batches_left, between = divmod(steps_left, apart)
        if batches_left < count and not between:
            measured["affinity"] = self._affinity(models, batches_left % len(models), batch[0])
        self._sums |= {name: value.cpu() + self._sums.get(name, 0) for name, value in measured.items()}

    def _batches(self, trainer: Trainer, models: ModelSet) -> tuple[int, int]:
        """How many measure the affinity, and how many steps lie between them. Each costs one backward pass per task."""
        if models.layout.measures_every_task or self._hurried_to is not None:
            return _STEPS, 1
        affordable = int(trainer.estimated_stepping_batches / (4 * len(models.tasks)))
        count = min(max(affordable, _STEPS), _MOST_STEPS)
        return count, max(self._steps(trainer)[0] // (2 * count), 1)

    def _affinity(self, models: ModelSet, model: int, inputs: Inputs) -> Tensor:
        return summed(task_affinity(with_whole_model(models, model), model, inputs))

    def _steps_judged(self, trainer: Trainer, models: ModelSet) -> int:
        """Over how many steps a task must beat its baseline. A small task's own examples are spread over an epoch."""
        if models.layout.measures_every_task:
            return _STEPS
        return max(_STEPS, int(min(trainer.num_training_batches, trainer.estimated_stepping_batches / 10)))

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._is_validating_a_fit(trainer):
            return
        if self._starts_afresh or not self._schedule.cut_short:
            for stopper in trainer.early_stopping_callbacks:
                stopper.wait_count = 0
                stopper.best_score = torch.tensor(math.inf if stopper.mode == "min" else -math.inf)
        if self._starts_afresh:
            self._best, self._stalls, self._starts_afresh = math.inf, 0, False

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._is_validating_a_fit(trainer) or self._schedule.cut_short:
            return
        loss, stoppers = float(cast(GroupingModule, pl_module).val_loss), trainer.early_stopping_callbacks
        least_gain = max(
            (abs(stopper.min_delta) for stopper in stoppers if stopper.monitor == "val_loss"), default=0
        )
        self._best, self._stalls = (
            (loss, 0) if loss < self._best - least_gain else (self._best, self._stalls + 1)
        )
        would_stop = any(self._stalls >= max(stopper.patience, 1) for stopper in stoppers)
        steps_left = self._steps(trainer)[0] - trainer.global_step
        if steps_left <= 0 and would_stop:
            self._schedule.cut_short = self._starts_afresh = True
        elif steps_left > _STEPS and (would_stop or self._stalls >= (self._patience or math.inf)):
            self._hurried_to = trainer.global_step + _STEPS

    def state_dict(self) -> dict[str, Any]:
        waiting = [self._hurried_to, self._best, self._stalls, self._starts_afresh, self._schedule.cut_short]
        return {**self._sums, "all_learned": self._all_learned, "waiting": waiting}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        sums = dict(state_dict)
        if waiting := sums.pop("waiting", None):
            self._hurried_to, self._best, self._stalls, self._starts_afresh, self._schedule.cut_short = (
                waiting
            )
        self._all_learned, self._sums = sums.pop("all_learned", False), sums

    def _steps(self, trainer: Trainer) -> list[int]:
        """Where each measurement ends."""
        if self._hurried_to is not None:
            return [self._hurried_to * number for number in range(1, len(self._at) + 1)]
        return [max(int(at * trainer.estimated_stepping_batches), 1) for at in self._at]

    @staticmethod
    def _is_validating_a_fit(trainer: Trainer) -> bool:
        return trainer.state.fn == "fit" and not trainer.sanity_checking


class BranchingProbe(Probe):
    """For routed rows, where only the first model has trained so far. The others then become copies of it.

    Every task counts as learned, since one may need a model of its own to be learned.
    """

    def _conclude(self, trainer: Trainer, models: ModelSet, sums: dict[str, Tensor]) -> None:
        self._report(sums["affinity"].double().numpy(), np.ones(len(models.tasks), bool))
        _copy_first_model(models, trainer.optimizers[0])

    def _batches(self, trainer: Trainer, models: ModelSet) -> tuple[int, int]:
        """Each costs only one forward pass."""
        if self._hurried_to is not None:
            return _STEPS, 1
        return _MOST_STEPS, max(self._steps(trainer)[0] // (4 * _MOST_STEPS), 1)

    def _affinity(self, models: ModelSet, model: int, inputs: Inputs) -> Tensor:
        return answer_affinity(with_whole_model(models, 0), inputs)

    def _steps_judged(self, trainer: Trainer, models: ModelSet) -> int:
        return 0


def _excess(module: GroupingModule, batch: Batch, constants: Tensor) -> Tensor:
    """By how much each task's loss on the batch is above what counts as learned."""
    targets, models, losses = batch[1], module.models, module.method.latest
    constant = models.layout.repeated(constants.to(losses), targets)
    baseline, labelled = module.loss_matrix(constant, targets)
    return (losses.mean(dim=1) - _LEARNED_BELOW * baseline[:, 0]) * labelled


@torch.no_grad()
def _copy_first_model(models: ModelSet, optimizer: torch.optim.Optimizer) -> None:
    """With its optimiser's state, so that the copies go on as it would."""
    for first, *others in (models.backbones, models.heads):
        for other in others:
            for source, target in zip(first.buffers(), other.buffers(), strict=True):
                target.copy_(source)
            for source, target in zip(first.parameters(), other.parameters(), strict=True):
                if target is not source:
                    target.copy_(source)
                    if source in optimizer.state:
                        optimizer.state[target] = deepcopy(optimizer.state[source])
