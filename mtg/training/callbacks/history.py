"""Keeps what the results need from training: the best weights, the held-out losses, the course and the time."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import StochasticWeightAveraging
from torch import Tensor

from mtg.errors import InputError
from mtg.grouping.affinities import Affinities
from mtg.models.frozen import copy_state
from mtg.training.callbacks.mu_schedule import progress
from mtg.training.held_out import BlockTotals, HeldOut, served
from mtg.training.module import GroupingModule
from mtg.training.placement.probe import Probe

_MAX_ASSIGNMENT_VALUES = 200_000  # how many entries of soft assignments are kept, over all validations


class EpochRank(NamedTuple):
    """How good an epoch is. Ranks are compared field by field, and the lower one is better.

    Attributes:
        before_probe: 1.0 if the method has not yet grouped the tasks, so that such epochs come last. Otherwise 0.0.
        metric: The monitored metric, negated if higher is better. It is infinite if there is none, or it is NaN.
        val_loss: The validation loss, which breaks a tie.
    """

    before_probe: float
    metric: float
    val_loss: float


class KeptLength(NamedTuple):
    """Says how long a training's schedule was, and at which fraction of it lay the weights that it kept."""

    epochs: int
    progress: float

    @classmethod
    def of(cls, records: Sequence[Mapping[str, Any]], best_epoch: int) -> "KeptLength":
        """Read it off the records of a `History`."""
        last = records[-1]
        best = min((one for one in records if one["epoch"] == best_epoch), key=lambda one: one["val_loss"])
        return cls(round((last["epoch"] + 1) / last["progress"]), best["progress"])


class History(Callback):
    """Records each validation, and keeps the best epoch's weights, the held-out losses and the training time.

    Its state is part of each checkpoint, so one file is enough to resume from.
    """

    def __init__(self) -> None:
        self.epochs: list[dict[str, Any]] = []
        self.best_epoch = 0
        self.best_rank: EpochRank | None = None
        self.best_weights: dict[str, Tensor] = {}
        self.held_out: HeldOut | None = None
        self.affinities: Affinities | None = None
        self.seconds = 0.0
        self.steps = 0
        self._validated_weights: dict[str, Tensor] = {}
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

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        probes = [callback for callback in trainer.callbacks if isinstance(callback, Probe)]  # type: ignore[attr-defined]
        self.affinities = probes[0].affinities if probes else None

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = cast(GroupingModule, pl_module)
        if not self._blocks:
            self._blocks = trainer.datamodule.val_blocks()  # type: ignore[attr-defined]
        self._totals = BlockTotals(len(module.assignment), module._column_count, module.device, self._blocks)

    def on_validation_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        # Weight averaging swaps its weights in for the validation alone, so they are copied during it.
        if not self._validated_weights:
            self._validated_weights = copy_state(cast(GroupingModule, pl_module).models)

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any, **__: Any
    ) -> None:
        assert self._totals is not None
        self._totals.update(outputs)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = cast(GroupingModule, pl_module)
        weights = self._validated_weights
        self._validated_weights = {}
        if trainer.sanity_checking:
            return
        rank = _epoch_rank(module)
        is_best = self.best_rank is None or rank < self.best_rank
        self._update_held_out(module, is_best)
        if is_best:
            self.best_epoch = trainer.current_epoch
            self.best_rank = rank
            self.best_weights = {
                name: value.to("cpu", copy=True) for name, value in module.bookkeeping().items()
            }
            self.best_weights |= {f"models.{name}": value for name, value in weights.items()}
        self.epochs.append(self._epoch_record(trainer, module))

    def _update_held_out(self, module: GroupingModule, is_best: bool) -> None:
        """Add the validation that has just run to the held-out losses.

        A checkpoint without held-out losses has lost its earlier epochs, so its run goes on without them.
        """
        assert self._totals is not None
        if not self.epochs:
            self.held_out = HeldOut.empty(len(module.assignment), self._totals.batches)
        totals = self._totals.compute()
        if totals is None:
            self.held_out = None
        elif self.held_out:
            self.held_out.consider(totals, module.method)
            if is_best:
                self.held_out.in_sample = served(totals, module._served_columns())

    def _epoch_record(self, trainer: Trainer, module: GroupingModule) -> dict[str, Any]:
        """Describe the validation that has just run, as an entry of `epochs`."""
        record: dict[str, Any] = {
            "epoch": trainer.current_epoch,
            "progress": progress(trainer),
            "val_loss": float(module.val_loss),
        }
        if module.monitor:
            record[f"val_{module.monitor.name}"] = module.monitored
        soft_assignment = module.method.shares()
        buffers = dict(module.method.named_buffers())
        for name in ("mu", "inner_mu"):
            record[name] = float(buffers[name]) if name in buffers else None
        if self._keeps_assignment(trainer, soft_assignment.numel()):
            record["assignment"] = soft_assignment.cpu().to(torch.float64, copy=True).round(decimals=4)
        else:
            record["assignment"] = None
        return record

    def _keeps_assignment(self, trainer: Trainer, size: int) -> bool:
        """Say whether to keep this soft assignment. Large ones are kept at intervals that end on the last."""
        done = len(self.epochs) + 1
        expected = round(done / max(progress(trainer), 1e-9))
        interval = 1 + size * expected // _MAX_ASSIGNMENT_VALUES
        return (expected - done) % interval == 0

    def as_json(self) -> list[dict[str, Any]]:
        """Return the record of each validation, with its soft assignment as nested lists."""
        return [
            {**epoch, "assignment": None if epoch["assignment"] is None else epoch["assignment"].tolist()}
            for epoch in self.epochs
        ]

    def state_dict(self) -> dict[str, Any]:
        now = time.perf_counter()
        self.seconds = self.seconds + now - self._clock
        self._clock = now
        # Checkpoints are loaded with `weights_only`, which takes lists and dicts, but none of mtg's classes.
        return {
            "epochs": self.epochs,
            "best_epoch": self.best_epoch,
            "best_rank": None if self.best_rank is None else list(self.best_rank),
            "best_weights": self.best_weights,
            "seconds": self.seconds,
            "held_out": None if self.held_out is None else vars(self.held_out),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)
        self.held_out = HeldOut(**state_dict["held_out"]) if state_dict.get("held_out") else None
        if state_dict.get("best_rank") is not None:
            self.best_rank = EpochRank(*state_dict["best_rank"])
        elif "best_rank" not in state_dict and self.epochs:  # a checkpoint that ranked by the loss alone
            val_loss = self.epochs[self.best_epoch]["val_loss"]
            self.best_rank = EpochRank(before_probe=0.0, metric=math.inf, val_loss=val_loss)


def _epoch_rank(module: GroupingModule) -> EpochRank:
    metric = math.inf
    if module.monitor and not math.isnan(module.monitored):
        metric = -module.monitored if module.monitor.higher_is_better else module.monitored
    return EpochRank(
        before_probe=float(not module.method.has_grouped()), metric=metric, val_loss=float(module.val_loss)
    )
