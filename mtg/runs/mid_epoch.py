"""Keeps a run exact when `val_check_interval` or `max_steps` validates or ends it within an epoch."""

from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer

from mtg.runs.checkpoint_callback import CheckpointCallback


class ResumeByEpochs(Callback):
    """Hides `max_steps` while Lightning restores its place. With it, a finished epoch would end twice."""

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._max_steps, trainer.fit_loop.epoch_loop.max_steps = trainer.max_steps, -1

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.fit_loop.epoch_loop.max_steps = self._max_steps


class LastStepValidation(Callback):
    """A run keeps only validated weights, and Lightning may end it between two validations."""

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if trainer.global_step >= trainer.estimated_stepping_batches:
            trainer.val_check_batch = trainer.check_val_every_n_epoch = 1


class CheckpointsAfterValidation(CheckpointCallback):
    """Saves a step only after its validation, if it has one. On resuming, Lightning would leave that out."""

    _waiting_batch: int | None = None

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if _validates(trainer) and trainer.val_check_batch and (batch_idx + 1) % trainer.val_check_batch == 0:
            self._waiting_batch = batch_idx
        else:
            super().on_train_batch_end(trainer, pl_module, outputs, batch, batch_idx)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        batch_idx, self._waiting_batch = self._waiting_batch, None
        if batch_idx is not None:
            super().on_train_batch_end(trainer, pl_module, None, None, batch_idx)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._act(trainer, pl_module, due=_validates(trainer))


def _validates(trainer: Trainer) -> bool:
    return (trainer.current_epoch + 1) % (trainer.check_val_every_n_epoch or 1) == 0
