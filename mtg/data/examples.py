"""A data set in the one form that training takes, whatever its source."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mtg.data.preprocessor import Preprocessor
from mtg.errors import InputError, listed
from mtg.tasks.task import MAX_TASKS, Task

SPLITS = ("train", "val", "test")
MIN_EXAMPLES = {"train": 4, "val": 4, "test": 1}


def consecutive_splits(sizes: Sequence[int]) -> dict[str, np.ndarray]:
    """The splits of examples that are stored as train, then val, then test."""
    return dict(zip(SPLITS, np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]), strict=True))


class Rows(Protocol):
    """Anything that gives a batch for an array of row numbers: an array, a tensor, a memory map."""

    def __getitem__(self, rows: np.ndarray, /) -> Any: ...


@dataclass(frozen=True)
class Examples:
    """All examples of a data set.

    Args:
        tasks: The m tasks.
        inputs: The model's inputs. uint8 of shape (n, height, width, channels) is taken as images,
            and reaches the model as floats in [0, 1] of shape (batch, channels, height, width).
        targets: Shape (n, m), in the user's units, with NaN for a missing label.
        splits: The row numbers of "train", "val" and "test".
        preprocessor: How `mtg predict` reads new inputs.
        benchmark: The published experiment that has these tasks, such as "celeba9".
        comparable: Whether these are that experiment's full data and split.
    """

    tasks: Sequence[Task]
    inputs: Rows
    targets: np.ndarray
    splits: Mapping[str, np.ndarray]
    preprocessor: Preprocessor | None = None
    benchmark: str | None = None
    comparable: bool = False

    def __post_init__(self) -> None:
        self._check_tasks()
        self._check_splits()
        for task, labels in zip(self.tasks, self.targets.T, strict=True):
            task.check(labels)

    def fitted_tasks(self) -> list[Task]:
        """The tasks with their training statistics. Each must also have a label to validate on."""
        train, val = self.splits["train"], self.splits["val"]
        tasks = [task.fitted(labels[train]) for task, labels in zip(self.tasks, self.targets.T, strict=True)]
        unvalidated = np.flatnonzero(np.isnan(self.targets[val]).all(axis=0))
        if len(unvalidated):
            raise InputError(
                f"The validation split has no label for {listed(tasks[i].name for i in unvalidated)}, so no "
                "model can be chosen. Enlarge the validation split, or leave the task out."
            )
        return tasks

    def _check_tasks(self) -> None:
        if not 1 <= len(self.tasks) <= MAX_TASKS:
            raise InputError(
                f"mtg takes 1 to {MAX_TASKS:,} tasks, found {len(self.tasks):,}. Check the targets."
            )
        repeated = [name for name, count in Counter(task.name for task in self.tasks).items() if count > 1]
        if repeated:
            raise InputError(f"More than one task is named {listed(repeated)}. Give each its own name.")
        if self.targets.ndim != 2 or self.targets.shape[1] != len(self.tasks):
            raise InputError(
                f"targets must have the shape (n, {len(self.tasks)}), found {self.targets.shape}."
            )

    def _check_splits(self) -> None:
        for split, least in MIN_EXAMPLES.items():
            found = len(self.splits.get(split, ()))
            if found < least:
                raise InputError(
                    f"The {split} split has {found} examples and needs at least {least}. "
                    "Add data, or change how it is split."
                )
