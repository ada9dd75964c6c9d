"""The labels of a data set, in the layout that suits its tasks."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch

from mtg.data.batch import Batch, Inputs, OwnInputs, OwnTargets
from mtg.errors import InputError, listed
from mtg.tasks.task import Task


class Labels(ABC):
    """Labels in the user's units, with NaN for a missing one."""

    @abstractmethod
    def __len__(self) -> int:
        """The number of examples."""

    @abstractmethod
    def check(self, tasks: Sequence[Task]) -> None:
        """Refuse labels that the tasks cannot have."""

    @abstractmethod
    def fitted(self, tasks: Sequence[Task], train: np.ndarray) -> list[Task]:
        """The tasks with the statistics of these rows."""

    @abstractmethod
    def counts(self, rows: np.ndarray) -> np.ndarray:
        """For each task, how many of these rows have a label."""

    @abstractmethod
    def standardised(self, tasks: Sequence[Task]) -> "Labels":
        """The same labels as the fitted tasks' losses take them."""

    @abstractmethod
    def batch(self, inputs: Inputs, rows: np.ndarray) -> Batch:
        """These rows' inputs together with a copy of their labels."""

    @abstractmethod
    def checksum(self) -> int:
        """Changes when a label does."""

    def strata(self, rows: np.ndarray) -> np.ndarray:
        """A number for each row. A division of the rows should spread each number evenly."""
        return np.zeros(len(rows), np.int64)

    def rows_of_tasks(self, rows: np.ndarray) -> Sequence[np.ndarray]:
        """Where each task has its own examples, which of these rows are its own."""
        raise NotImplementedError

    def _rows_for(self, tasks: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Give those of these rows that any of the tasks reads."""
        return rows

    def sized(self, tasks: Sequence[Task], train: np.ndarray, val: np.ndarray) -> list[Task]:
        """The tasks, with the sizes of these splits if each task has its own."""
        return list(tasks)

    def with_inputs(self, batch: Batch, change: Callable[[Inputs], Inputs]) -> Batch:
        """One of its batches, with `change` applied to what the networks read."""
        return Batch(change(batch.inputs), batch.targets)

    def check_validated(self, tasks: Sequence[Task], val: np.ndarray) -> None:
        if lacking := np.flatnonzero(self.counts(val) == 0).tolist():
            raise InputError(
                f"The validation split has no label for {listed(tasks[i].name for i in lacking)}, so no "
                "model can be chosen. Enlarge the validation split, or leave the task out."
            )


class LabelMatrix(Labels):
    """One row per example and one column per task."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    def check(self, tasks: Sequence[Task]) -> None:
        if self.values.ndim != 2 or self.values.shape[1] != len(tasks):
            raise InputError(f"targets must have the shape (n, {len(tasks)}), found {self.values.shape}.")
        for task, labels in zip(tasks, self.values.T, strict=True):
            task.check(labels)

    def fitted(self, tasks: Sequence[Task], train: np.ndarray) -> list[Task]:
        return [task.fitted(labels[train]) for task, labels in zip(tasks, self.values.T, strict=True)]

    def counts(self, rows: np.ndarray) -> np.ndarray:
        return (~np.isnan(self.values[rows])).sum(axis=0)

    def standardised(self, tasks: Sequence[Task]) -> "LabelMatrix":
        values = np.empty(self.values.shape, dtype=np.float32)
        for column, task in enumerate(tasks):
            values[:, column] = task.standardised(self.values[:, column])
        return LabelMatrix(values)

    def batch(self, inputs: Inputs, rows: np.ndarray) -> Batch:
        return Batch(inputs, torch.from_numpy(self.values[rows]))

    def checksum(self) -> int:
        return checksum(self.values)


class OwnLabels(Labels):
    """Where each task has its own examples: one label per example, and the position of its task."""

    def __init__(self, values: np.ndarray, task: np.ndarray, tasks: int) -> None:
        self.values, self.task, self._tasks = values, task.astype(np.int64, copy=False), tasks

    def __len__(self) -> int:
        return len(self.values)

    def check(self, tasks: Sequence[Task]) -> None:
        for task, rows in zip(tasks, self.rows_of_tasks(np.arange(len(self.values))), strict=True):
            task.check(self.values[rows])

    def fitted(self, tasks: Sequence[Task], train: np.ndarray) -> list[Task]:
        return [
            task.fitted(self.values[rows])
            for task, rows in zip(tasks, self.rows_of_tasks(train), strict=True)
        ]

    def counts(self, rows: np.ndarray) -> np.ndarray:
        return np.bincount(self.task[rows][~np.isnan(self.values[rows])], minlength=self._tasks)

    def strata(self, rows: np.ndarray) -> np.ndarray:
        return self.task[rows]

    def sized(self, tasks: Sequence[Task], train: np.ndarray, val: np.ndarray) -> list[Task]:
        sizes = zip(self.counts(train).tolist(), self.counts(val).tolist(), strict=True)
        return [replace(task, own_examples=size) for task, size in zip(tasks, sizes, strict=True)]

    def with_inputs(self, batch: Batch, change: Callable[[Inputs], Inputs]) -> Batch:
        return Batch(batch.inputs._replace(inputs=change(batch.inputs.inputs)), batch.targets)

    def standardised(self, tasks: Sequence[Task]) -> "OwnLabels":
        values = np.empty(len(self), np.float32)
        for task, rows in zip(tasks, rows_by_task(self.task, self._tasks), strict=True):
            values[rows] = task.standardised(self.values[rows])
        return OwnLabels(values, self.task, self._tasks)

    def batch(self, inputs: Inputs, rows: np.ndarray) -> Batch:
        task = torch.from_numpy(self.task[rows])
        return Batch(OwnInputs(inputs, task), OwnTargets(torch.from_numpy(self.values[rows]), task))

    def checksum(self) -> int:
        return checksum(self.values, checksum(self.task))

    def _rows_for(self, tasks: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return rows[np.isin(self.task[rows], tasks)]

    def rows_of_tasks(self, rows: np.ndarray) -> list[np.ndarray]:
        return [rows[places] for places in rows_by_task(self.task[rows], self._tasks)]


def rows_by_task(task: np.ndarray, tasks: int) -> list[np.ndarray]:
    """For each task, its rows in rising order. A row of the task -1 belongs to none.

    >>> rows_by_task(np.array([1, -1, 1, 0]), 2)
    [array([3]), array([0, 2])]
    """
    ends = np.bincount(task + 1, minlength=tasks + 1).cumsum()
    return np.split(task.argsort(kind="stable"), ends[:-1])[1:]


def checksum(values: np.ndarray, start: int = 0) -> int:
    return zlib.crc32(np.ascontiguousarray(values).data, start)
