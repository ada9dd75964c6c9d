"""Progress on standard error: a bar on a terminal, and now and then a line in a log."""

import logging
import math
import time
from typing import Any, cast

from pytorch_lightning import Callback, LightningModule, Trainer
from rich.console import Console
from rich.progress import Progress

from mtg.training.module import GroupingModule

log = logging.getLogger(__name__)
_SECONDS_BETWEEN_LINES = 5


class ProgressDisplay(Callback):
    def __init__(self, title: str) -> None:
        self._title = title
        console = Console(stderr=True)
        self._bar = Progress(
            console=console, transient=True, refresh_per_second=2, disable=not console.is_terminal
        )
        self._task = self._bar.add_task(title, total=None)
        self._printed_at = -math.inf

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar.reset(self._task, total=trainer.estimated_stepping_batches, completed=trainer.global_step)
        self._bar.start()

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._bar.update(self._task, completed=trainer.global_step)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        epoch, val_loss = trainer.current_epoch + 1, float(cast(GroupingModule, pl_module).val_loss)
        of_all = f"/{trainer.max_epochs}" if (trainer.max_epochs or 0) > 0 else ""
        line = f"{self._title}: epoch {epoch}{of_all}, validation loss {val_loss:.4f}"
        self._bar.update(self._task, description=line)
        due = time.monotonic() - self._printed_at > _SECONDS_BETWEEN_LINES or epoch == trainer.max_epochs
        if self._bar.disable and due:
            log.info(line)
            self._printed_at = time.monotonic()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)
