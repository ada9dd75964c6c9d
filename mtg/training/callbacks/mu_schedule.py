"""Lowers the two smoothings as the run goes on."""

from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from mtg.scalarization import Schedule


def progress(trainer: Trainer) -> float:
    """The fraction of the run's optimiser steps that is done."""
    return trainer.global_step / max(trainer.estimated_stepping_batches, 1)


class MuSchedule(Callback):
    """Sets the method's buffers `mu` and `inner_mu` before each step, and logs both."""

    def __init__(self, outer: Schedule, inner: Schedule) -> None:
        self.schedules = {"mu": outer, "inner_mu": inner}
        self.cut_short = False  # then both stay at their end

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        for name, schedule in self.schedules.items():
            mu: Tensor = pl_module.get_buffer(f"method.{name}").fill_(
                schedule(1.0 if self.cut_short else progress(trainer))
            )
            pl_module.log(name, mu, batch_size=1)
