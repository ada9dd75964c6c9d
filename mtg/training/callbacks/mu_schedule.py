"""Lowers the outer and the inner smoothing μ as the run goes on."""

from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from mtg.scalarization import Schedule


def progress(trainer: Trainer) -> float:
    """Return the fraction of the run's optimiser steps that is done."""
    return trainer.global_step / max(trainer.estimated_stepping_batches, 1)


class MuSchedule(Callback):
    """Sets the method's buffers `mu` and `inner_mu` before each step, and logs both."""

    def __init__(self, outer: Schedule, inner: Schedule) -> None:
        self.schedules = {"mu": outer, "inner_mu": inner}
        self.cut_short = False  # once true, both schedules stay at their final value

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        done = 1.0 if self.cut_short else progress(trainer)
        # Logging takes a fifth of a small table's step, so it waits for those steps that a logger writes.
        is_logging_step = (trainer.global_step + 1) % max(trainer.log_every_n_steps, 1) == 0  # type: ignore[attr-defined]
        for name, schedule in self.schedules.items():
            mu: Tensor = pl_module.get_buffer(f"method.{name}").fill_(schedule(done))
            if is_logging_step or batch_idx == 0:
                pl_module.log(name, mu, batch_size=1)
