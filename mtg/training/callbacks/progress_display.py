"""Shows the progress of a training: a bar, or else now and then a line in the log."""

import logging
import math
import time
from contextlib import ExitStack
from typing import Any, cast

from pytorch_lightning import Callback, LightningModule, Trainer

from mtg.progress import Bar
from mtg.training.module import GroupingModule

log = logging.getLogger(__name__)
_SECONDS_BETWEEN_LINES = 5


class ProgressDisplay(Callback):
    """Shows a bar with the steps, the epoch and the validation loss.

    Where the bar is not visible, it logs a line after a validation instead: every few seconds, and in the last epoch.
    """

    def __init__(self, title: str) -> None:
        self._title = title
        self._exit_stack = ExitStack()
        self._logged_at = -math.inf

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        bar = Bar(self._title, trainer.estimated_stepping_batches, trainer.global_step)
        self._bar = self._exit_stack.enter_context(bar)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._bar.update(done=trainer.global_step)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        epoch = trainer.current_epoch + 1
        val_loss = float(cast(GroupingModule, pl_module).val_loss)
        out_of = f"/{trainer.max_epochs}" if (trainer.max_epochs or 0) > 0 else ""
        line = f"{self._title}: epoch {epoch}{out_of}, validation loss {val_loss:.4f}"
        self._bar.update(title=line)
        is_due = time.monotonic() - self._logged_at > _SECONDS_BETWEEN_LINES or epoch == trainer.max_epochs
        if is_due and not self._bar.is_visible:
            log.info(line)
            self._logged_at = time.monotonic()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._exit_stack.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)
