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
    """The error that stops a run when a loss turns NaN or infinite."""


class DivergenceGuard(Callback):
    """Stops the run when a loss turns NaN or infinite, and names the tasks whose losses did so first.

    It remembers those tasks on the device, because a step later the losses of all tasks have followed.
    """

    def __init__(self, tasks: Sequence[str]) -> None:
        self._tasks = tasks
        self._first_diverged: Tensor | None = None

    def watch(self, losses: Tensor) -> None:
        """Note which tasks have a non-finite entry in the m×K `losses`, unless some have diverged already."""
        diverged = ~losses.detach().isfinite().all(dim=1)
        if self._first_diverged is None:
            self._first_diverged = diverged
        else:
            self._first_diverged = torch.where(self._first_diverged.any(), self._first_diverged, diverged)

    def check(self) -> None:
        """Raise `Diverged` if a loss that was watched since the last check was not finite."""
        diverged = self._first_diverged
        self._first_diverged = None
        if diverged is not None and diverged.any():
            names = listed(task for task, flag in zip(self._tasks, diverged.tolist(), strict=True) if flag)
            raise Diverged(
                f"The loss of {names} turned NaN or infinite, so the run stopped; the last good checkpoint, "
                "if any, is kept. Lower --optimizer.lr, or look for extreme values in the data."
            )

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if trainer.global_step % CHECK_EVERY == 0:
            self.check()
