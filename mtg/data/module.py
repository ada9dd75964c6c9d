"""The base of every data source."""

import zlib
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor

from mtg.data.batches import Batch, Batches, Step, scoring_steps, to_model_input, training_steps
from mtg.data.examples import SPLITS, Examples
from mtg.errors import InputError, listed
from mtg.tasks.task import Task


class TaskDataModule(LightningDataModule, ABC):
    """A data source implements `load`, and may override `augment`. Batching and sharding come from here.

    A batch is (inputs, targets). Targets have the shape (batch, m), with NaN for a missing label and
    regression targets standardised.
    """

    def __init__(
        self,
        batch_size: int = 128,
        batch_size_is: Literal["global", "per_device"] = "global",
        num_workers: int = 0,
    ) -> None:
        """
        Args:
            batch_size: Examples in a training step.
            batch_size_is: Whether the devices share a batch of that size, or each takes one.
            num_workers: Loader processes. 0 suits data that is cached or in memory.
        """
        super().__init__()
        if batch_size < 2:
            raise InputError(f"data.batch_size must be at least 2, found {batch_size}.")
        if num_workers < 0:
            raise InputError(f"data.num_workers must be at least 0, found {num_workers}.")
        self.batch_size, self.batch_size_is, self.num_workers = batch_size, batch_size_is, num_workers
        self.shuffle_seed = 0

    @abstractmethod
    def load(self) -> Examples:
        """Read the data. Every process calls this once, so guard a shared cache with a lock."""

    def augment(self, inputs: Tensor) -> Tensor:
        """Vary a training batch, on its device, drawing from torch's global random state."""
        return inputs

    @cached_property
    def examples(self) -> Examples:
        return self.load()

    @cached_property
    def tasks(self) -> list[Task]:
        return self.examples.fitted_tasks()

    def sample_inputs(self, count: int = 2) -> Tensor:
        """A few training inputs as the model takes them, the same in every process."""
        rows = np.random.default_rng(0).permutation(self.examples.splits["train"])[:count]
        return to_model_input(torch.as_tensor(self.examples.inputs[rows]))

    def global_batch_size(self, devices: int) -> int:
        """Examples in a training step, over all devices."""
        wanted = self.batch_size * (devices if self.batch_size_is == "per_device" else 1)
        size = min(wanted, len(self.examples.splits["train"]))
        if size < 2 * devices:
            raise InputError(
                f"A batch of {size} gives fewer than 2 examples to each of {devices} devices. "
                "Raise data.batch_size, or use fewer devices."
            )
        return size

    def train_dataloader(self) -> Batches:
        rows, (rank, ranks) = self.examples.splits["train"], self._place
        size = self.global_batch_size(ranks)

        def remaining_steps() -> list[Step]:
            epoch, done = self._position
            return training_steps(rows, size, self.shuffle_seed, epoch, rank, ranks)[done:]

        return Batches(
            self.examples.inputs, self._targets, remaining_steps, len(rows) // size, self.num_workers
        )

    def val_dataloader(self) -> Batches:
        return self._scoring_batches("val")

    def test_dataloader(self) -> Batches:
        return self._scoring_batches("test")

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        inputs = to_model_input(batch[0])
        return self.augment(inputs) if self.trainer and self.trainer.training else inputs, batch[1]

    def state_dict(self) -> dict[str, Any]:
        """Enough to notice, on resuming, that the data has changed."""
        return {
            "tasks": [task.name for task in self.tasks],
            "input shape": list(self.sample_inputs().shape[1:]),
            "splits": [_checksum(self.examples.splits[name]) for name in SPLITS],
            "labels": self._label_checksum,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if changed := [
            key for key, value in self.state_dict().items() if state_dict.get(key, value) != value
        ]:
            raise InputError(
                f"The data has changed since the checkpoint, in its {listed(changed)}. "
                "Restore it, or start a new run in another --out."
            )

    @cached_property
    def _label_checksum(self) -> int:
        return _checksum(self.examples.targets)

    def _scoring_batches(self, split: str) -> Batches:
        steps = scoring_steps(self.examples.splits[split], self.batch_size, *self._place)
        return Batches(self.examples.inputs, self._targets, lambda: steps, len(steps), self.num_workers)

    @cached_property
    def _targets(self) -> np.ndarray:
        targets = np.empty(self.examples.targets.shape, dtype=np.float32)
        for column, task in enumerate(self.tasks):
            targets[:, column] = (self.examples.targets[:, column].astype(np.float64) - task.mean) / task.std
        return targets

    @property
    def _place(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    @property
    def _position(self) -> tuple[int, int]:
        """The epoch, and how many of its batches are done: more than 0 only on resuming."""
        if self.trainer is None:
            return 0, 0
        return self.trainer.current_epoch, self.trainer.fit_loop.epoch_loop.batch_progress.current.completed


def _checksum(values: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(values).data)
