"""How many epochs `max_epochs: auto` stands for."""

import math
from typing import Any

from mtg.config.trainer import TrainerSettings
from mtg.data import TaskDataModule

_USUAL_EPOCHS, _FEWEST_EPOCHS = 30, 10
_FEWEST_STEPS, _MOST_STEPS = 360, 6000


def run_length(settings: TrainerSettings, data: TaskDataModule, processes: int) -> dict[str, Any]:
    """As arguments of the Trainer. A small table gets more epochs, and no more validations."""
    if settings.max_epochs != "auto":
        return {"max_epochs": settings.max_epochs}
    steps = len(data.examples.splits["train"]) // data.global_batch_size(processes)
    every = math.ceil(_FEWEST_STEPS / (_USUAL_EPOCHS * steps))
    validations = min(max(_MOST_STEPS // steps, _FEWEST_EPOCHS), _USUAL_EPOCHS)
    return {"max_epochs": validations * every, "check_val_every_n_epoch": every}
