"""Decides when to save: after each epoch, at intervals, and when asked to stop."""

import signal
import time
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple, cast

import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint

from mtg.errors import Stopped
from mtg.models.sharding import part
from mtg.runs.checkpoints import LAST
from mtg.runs.signals import STOPS, swap_handlers
from mtg.training.callbacks.divergence import CHECK_EVERY
from mtg.training.distributed import summed
from mtg.training.module import GroupingModule

_SECONDS_BETWEEN_EPOCHS = 5.0  # saving takes a good part of a small table's epoch


class _SaveReasons(NamedTuple):
    """The reasons to save a checkpoint now: it is time to, or a signal has asked the run to stop."""

    due: bool
    sigint: bool
    sigterm: bool


class CheckpointCallback(Checkpoint):
    """Saves the run's checkpoint after validated epochs, at intervals within an epoch, and when asked to stop.

    Ctrl-C or SIGTERM, sent to any process, makes all of them save and stop at the same step.
    Lightning calls a Checkpoint after the other callbacks, so their work on a step is saved with it.
    """

    def __init__(self, folder: Path, minutes: float, saves_each_epoch: bool = True) -> None:
        """
        Args:
            folder: Where the checkpoint is written.
            minutes: The time between two checkpoints within an epoch.
            saves_each_epoch: Save after every validated epoch, even within seconds of the last checkpoint.
        """
        self._path = folder / LAST
        self._interval_seconds = 60 * minutes
        self._epoch_interval_seconds = 0.0 if saves_each_epoch else min(_SECONDS_BETWEEN_EPOCHS, 60 * minutes)
        self._saved_at = time.monotonic()
        self._signal = 0
        self._previous_handlers: dict[int, Any] = {}
        self._stopped_early = False
        self._waiting_batch: int | None = None

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["stopped_early"] = trainer.should_stop

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self._stopped_early = checkpoint.get("stopped_early", False)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.should_stop = self._stopped_early  # Lightning would train on

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._previous_handlers = swap_handlers(dict.fromkeys(STOPS, self._record_signal))
        # Lightning's own SIGTERM check, which this one replaces, would stall every step on a broadcast.
        # That is only slower, so a Lightning without this private method is left as it is.
        loop = trainer.fit_loop.epoch_loop
        if callable(getattr(loop, "_broadcast_sigterm_tensor", None)):
            vars(loop)["_broadcast_sigterm_tensor"] = lambda *_, **__: None

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        interval = trainer.val_check_batch
        if _epoch_is_validated(trainer) and interval and (batch_idx + 1) % interval == 0:
            self._waiting_batch = batch_idx  # on resuming, Lightning would leave this step's validation out
        else:
            self._after_batch(trainer, pl_module, batch_idx)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        batch_idx = self._waiting_batch
        self._waiting_batch = None
        if batch_idx is not None:
            self._after_batch(trainer, pl_module, batch_idx)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        is_last = trainer.should_stop or trainer.global_step >= trainer.estimated_stepping_batches
        is_time = is_last or time.monotonic() - self._saved_at >= self._epoch_interval_seconds
        self._save_and_stop_if_needed(trainer, pl_module, due=_epoch_is_validated(trainer) and is_time)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        swap_handlers(self._previous_handlers)

    def _record_signal(self, number: int, _: FrameType | None) -> None:
        if number == signal.SIGINT and self._signal == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait
        self._signal = number

    def _after_batch(self, trainer: Trainer, module: LightningModule, batch_idx: int) -> None:
        batches_done = batch_idx + 1
        if batches_done % trainer.accumulate_grad_batches != 0:
            return  # a gradient is half built
        if batches_done == trainer.num_training_batches:
            return  # the epoch's own checkpoint is next
        if trainer.world_size == 1 or trainer.global_step % CHECK_EVERY == 0:
            due = time.monotonic() - self._saved_at >= self._interval_seconds
            self._save_and_stop_if_needed(trainer, module, due)

    def _save_and_stop_if_needed(self, trainer: Trainer, module: LightningModule, due: bool) -> None:
        """Save if any process has a reason to and all weights are finite. Then stop, if a signal asked for it."""
        reasons = _SaveReasons(
            due=due, sigint=self._signal == signal.SIGINT, sigterm=self._signal == signal.SIGTERM
        )
        if trainer.world_size > 1:
            counts = summed(torch.tensor(reasons, dtype=torch.int32, device=module.device))
            reasons = _SaveReasons(*(count > 0 for count in counts.tolist()))
        if not any(reasons):
            return
        cast(GroupingModule, module).guard.check()
        is_broken = not all(part(weight).isfinite().all() for weight in module.parameters())
        broken_processes = summed(torch.tensor(int(is_broken), device=module.device))
        if not broken_processes:
            trainer.save_checkpoint(self._path, weights_only=False)
            self._saved_at = time.monotonic()
        if reasons.sigterm:
            raise Stopped(signal.SIGTERM)
        if reasons.sigint:
            raise Stopped(signal.SIGINT)


def _epoch_is_validated(trainer: Trainer) -> bool:
    return (trainer.current_epoch + 1) % (trainer.check_val_every_n_epoch or 1) == 0
