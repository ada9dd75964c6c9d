"""Stops a run whose loss is no longer a number."""

from collections.abc import Sequence
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from mtg.errors import InputError, listed

# Reading a value from a device stalls it, so checks that need one are this many steps apart.
CHECK_EVERY = 20


class Diverged(InputError):
    """A loss turned NaN or infinite."""


class DivergenceGuard(Callback):
    """Remembers, on the device, which tasks' losses turned NaN first: a step later all of them have."""

    def __init__(self, tasks: Sequence[str]) -> None:
        self._tasks = tasks
        self._first: Tensor | None = None

    def watch(self, losses: Tensor) -> None:
        broken = ~losses.detach().isfinite().all(dim=1)
        self._first = broken if self._first is None else torch.where(self._first.any(), self._first, broken)

    def check(self) -> None:
        first, self._first = self._first, None
        if first is not None and first.any():
            names = listed(task for task, broken in zip(self._tasks, first.tolist(), strict=True) if broken)
            raise Diverged(
                f"The loss of {names} turned NaN or infinite, so the run stopped; the last good checkpoint, "
                "if any, is kept. Lower --optimizer.lr, or look for extreme values in the data."
            )

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if trainer.global_step % CHECK_EVERY == 0:
            self.check()
