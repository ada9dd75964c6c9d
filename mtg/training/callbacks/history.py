"""Keeps what the results need from training: the best weights, the held-out losses, the course and the time."""

import math
import time
from typing import Any, cast

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import StochasticWeightAveraging
from torch import Tensor

from mtg.errors import InputError
from mtg.models.frozen import copy_state
from mtg.training.callbacks.mu_schedule import progress
from mtg.training.held_out import BlockTotals, HeldOut, served
from mtg.training.module import GroupingModule

_MOST_WEIGHTS_KEPT = 200_000  # of the soft assignments, over all validations


class History(Callback):
    """Its state is part of each checkpoint, so one file is enough to resume from."""

    def __init__(self) -> None:
        self.epochs: list[dict[str, Any]] = []
        self.best_epoch = 0
        self.best_rank: list[float] | None = None
        self.best_weights: dict[str, Tensor] = {}
        self.held_out: HeldOut | None = None
        self.seconds, self.steps = 0.0, 0
        self._validated: dict[str, Tensor] = {}
        self._blocks: list[np.ndarray] = []
        self._totals: BlockTotals | None = None
        self._clock = time.perf_counter()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if any(isinstance(callback, StochasticWeightAveraging) for callback in trainer.callbacks):  # type: ignore[attr-defined]
            raise InputError(
                "StochasticWeightAveraging's weights are never validated, and a run keeps the best validated ones. "
                "Use WeightAveraging or EMAWeightAveraging."
            )

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._clock = time.perf_counter()

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        tasks, models = cast(GroupingModule, pl_module).val_losses.shape
        self._blocks = self._blocks or trainer.datamodule.val_blocks()  # type: ignore[attr-defined]
        self._totals = BlockTotals(tasks, models, pl_module.device, self._blocks)

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any, **__: Any
    ) -> None:
        assert self._totals is not None
        self._totals.update(outputs)

    def on_validation_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        # Weight averaging swaps its weights in for the validation alone, so they are copied during it.
        self._validated = self._validated or copy_state(cast(GroupingModule, pl_module).models)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module, validated, self._validated = cast(GroupingModule, pl_module), self._validated, {}
        if trainer.sanity_checking:
            return
        is_best = self.best_rank is None or _rank(module) < self.best_rank
        self._hold_out(module, is_best)
        if is_best:
            self.best_epoch, self.best_rank = trainer.current_epoch, _rank(module)
            self.best_weights = {
                name: value.to("cpu", copy=True) for name, value in module.bookkeeping().items()
            }
            self.best_weights |= {f"models.{name}": value for name, value in validated.items()}
        self.epochs.append(self._entry(trainer, module))

    def _hold_out(self, module: GroupingModule, is_best: bool) -> None:
        """A checkpoint without held-out losses has lost its earlier epochs, so its run goes on without them."""
        assert self._totals is not None
        if not self.epochs:
            self.held_out = HeldOut.empty(len(module.assignment), self._totals.batches)
        if (totals := self._totals.compute()) is None:
            self.held_out = None
        elif self.held_out:
            self.held_out.consider(totals, module.method)
            if is_best:
                self.held_out.in_sample = served(totals, module.assignment)

    def _entry(self, trainer: Trainer, module: GroupingModule) -> dict[str, Any]:
        soft_assignment, buffers = module.method.shares(), dict(module.method.named_buffers())
        done = len(self.epochs) + 1
        expected = round(done / max(progress(trainer), 1e-9))
        keeps = (expected - done) % (1 + soft_assignment.numel() * expected // _MOST_WEIGHTS_KEPT) == 0
        return {
            "epoch": trainer.current_epoch,
            "progress": progress(trainer),
            "val_loss": float(module.val_loss),
            **({f"val_{module.monitor.name}": module.monitored} if module.monitor else {}),
            **{name: float(buffers[name]) if name in buffers else None for name in ("mu", "inner_mu")},
            "assignment": soft_assignment.cpu().to(torch.float64, copy=True).round(decimals=4)
            if keeps
            else None,
        }

    def as_json(self) -> list[dict[str, Any]]:
        return [
            {**epoch, "assignment": None if epoch["assignment"] is None else epoch["assignment"].tolist()}
            for epoch in self.epochs
        ]

    def state_dict(self) -> dict[str, Any]:
        now = time.perf_counter()
        self.seconds, self._clock = self.seconds + now - self._clock, now
        return {
            name: getattr(self, name)
            for name in ("epochs", "best_epoch", "best_rank", "best_weights", "seconds")
        } | {"held_out": self.held_out and vars(self.held_out)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)
        self.held_out = HeldOut(**state_dict["held_out"]) if state_dict.get("held_out") else None
        if "best_rank" not in state_dict and self.epochs:  # a checkpoint that ranked by the loss alone
            self.best_rank = [0.0, math.inf, self.epochs[self.best_epoch]["val_loss"]]


def _rank(module: GroupingModule) -> list[float]:
    """Lower is better. Weights from before the method has grouped the tasks come last, and the loss breaks a tie."""
    monitored = math.inf
    if module.monitor and not math.isnan(module.monitored):
        monitored = -module.monitored if module.monitor.higher_is_better else module.monitored
    return [float(not module.method.has_grouped()), monitored, float(module.val_loss)]
