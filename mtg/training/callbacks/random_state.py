"""Carries every process's random state through a checkpoint."""

import logging
import random
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer

from mtg.data.seeding import seed_all
from mtg.errors import InputError
from mtg.training.distributed import gathered

log = logging.getLogger(__name__)


class RandomState(Callback):
    """Seeds each process, and saves and restores its random state with the checkpoints.

    Each process gets a different seed, so that dropout and augmentation differ between them.
    A checkpoint from other hardware goes on with fresh draws, as long as its steps stay the same.
    """

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._device = torch.device("cpu")
        self._restored: list[dict[str, Any]] = []

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._device = pl_module.device
        stored_count = len(self._restored)
        count_changed = stored_count not in (0, trainer.world_size)
        data = getattr(trainer, "datamodule", None)
        if count_changed and getattr(data, "batch_size_is", None) == "per_device":
            raise InputError(
                f"The run started on {stored_count} processes, each with a batch of its own, so {trainer.world_size} "
                f"would change the batch size. Resume it on {stored_count}, or start a new run in another --out."
            )

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._restored:
            seed_all(self._seed, 1 + trainer.global_rank)
            return
        first = self._restored[0]
        stored_count = len(self._restored)
        stored_type = first.get("device_type", "cpu" if first["device"] is None else "cuda")
        if stored_count == trainer.world_size and stored_type == self._device.type:
            self._restore(self._restored[trainer.global_rank])
            return
        log.warning(
            "The run moves from %d × %s to %d × %s. It takes the same batches, but its random draws differ from "
            "those of a run that never stopped.",
            stored_count,
            stored_type,
            trainer.world_size,
            self._device.type,
        )
        seed_all(self._seed, 1 + trainer.global_rank, trainer.global_step)

    def _restore(self, state: dict[str, Any]) -> None:
        random.setstate(state["python"])
        np.random.set_state(state["numpy"])
        torch.set_rng_state(state["torch"])
        if state["device"] is not None:
            torch.get_device_module(self._device).set_rng_state(state["device"], self._device)

    def state_dict(self) -> dict[str, Any]:
        name, keys, *rest = np.random.get_state()
        on_cpu = self._device.type == "cpu"
        state = {
            "python": random.getstate(),
            "numpy": (name, np.asarray(keys).tolist(), *rest),
            "torch": torch.get_rng_state(),
            "device": None if on_cpu else torch.get_device_module(self._device).get_rng_state(self._device),
            "device_type": self._device.type,
        }
        return {"ranks": gathered(state)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._restored = state_dict["ranks"]
