"""A user's own torch Datasets as a data source."""

from collections.abc import Sized
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import ConcatDataset, Dataset

from mtg.data.arrays import ArrayPreprocessor
from mtg.data.examples import Examples, consecutive_splits
from mtg.data.module import TaskDataModule
from mtg.errors import InputError
from mtg.tasks.task import Task


class Datasets(TaskDataModule):
    """Three map-style Datasets whose items are (input, the m labels). All are read once, for the labels."""

    def __init__(
        self, train: Dataset, val: Dataset, test: Dataset, tasks: list[str | Task], **kwargs: Any
    ) -> None:
        """
        Args:
            train: The Dataset to train on.
            val: The Dataset that chooses the checkpoint and the grouping.
            test: The Dataset to report on.
            tasks: The tasks, in the order of the labels. A bare name is a binary task.
        """
        super().__init__(**kwargs)
        self.parts = [train, val, test]
        self.declared_tasks = [Task(task) if isinstance(task, str) else task for task in tasks]

    def load(self) -> Examples:
        items: ConcatDataset[Any] = ConcatDataset(self.parts)
        try:
            targets = np.array([np.asarray(items[row][1], dtype=np.float64) for row in range(len(items))])
            first = np.asarray(items[0][0])
        except (IndexError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"A Dataset's items must be (input, a number for each task), but: {error}"
            ) from error
        splits = consecutive_splits([len(cast(Sized, part)) for part in self.parts])
        preprocessor = ArrayPreprocessor(list(first.shape), str(first.dtype))
        return Examples(self.declared_tasks, _Inputs(items), targets, splits, preprocessor)


class _Inputs:
    def __init__(self, items: Dataset) -> None:
        self._items = items

    def __getitem__(self, rows: np.ndarray) -> Tensor:
        return torch.stack([torch.as_tensor(self._items[row][0]) for row in rows.tolist()])
