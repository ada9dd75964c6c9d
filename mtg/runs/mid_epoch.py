"""Keeps a run exact when `val_check_interval` or `max_steps` validates or ends it within an epoch."""

from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer


class ResumeByEpochs(Callback):
    """Hides `max_steps` while Lightning restores its place. With it, a finished epoch would end twice."""

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._max_steps = trainer.max_steps
        trainer.fit_loop.epoch_loop.max_steps = -1

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.fit_loop.epoch_loop.max_steps = self._max_steps


class LastStepValidation(Callback):
    """Makes Lightning validate after the run's last step.

    A run keeps only validated weights, and Lightning may end it between two validations.

    Args:
        stop_at: The fraction of the schedule after which the run ends.
    """

    def __init__(self, stop_at: float = 1.0) -> None:
        self._stop_at = stop_at

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if trainer.global_step >= round(self._stop_at * trainer.estimated_stepping_batches):
            trainer.should_stop |= self._stop_at < 1
            trainer.val_check_batch = 1
            trainer.check_val_every_n_epoch = 1
