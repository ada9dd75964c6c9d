"""A data set in the one form that training takes, whatever its source."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from mtg.data.labels import LabelMatrix, Labels, checksum
from mtg.data.preprocessor import Preprocessor
from mtg.errors import InputError, listed
from mtg.tasks.task import MAX_TASKS, Task

SPLITS = ("train", "val", "test")
TRAIN, VAL, TEST = range(len(SPLITS))
MIN_EXAMPLES = {"train": 4, "val": 4, "test": 1}


def consecutive_splits(sizes: Sequence[int]) -> dict[str, np.ndarray]:
    """The splits of examples that are stored as train, then val, then test."""
    return dict(zip(SPLITS, np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]), strict=True))


class Rows(Protocol):
    """Anything that gives a batch for an array of row numbers: an array, a tensor, a memory map.

    It may also have a method `checksum()`, which spares reading it all for the fingerprint; `thread_safe`, if
    a thread may read it ahead; and `varies_in_shape`.
    """

    def __getitem__(self, rows: np.ndarray, /) -> Any: ...


class ChosenRows:
    """Some rows of other inputs, any of them several times, without a copy."""

    def __init__(self, inputs: Any, rows: np.ndarray) -> None:
        self.inputs = inputs
        self.rows = rows
        self.thread_safe = getattr(inputs, "thread_safe", False)
        self.varies_in_shape = getattr(inputs, "varies_in_shape", False)
        self.checksum = self._checksum if hasattr(inputs, "checksum") else None

    def __getitem__(self, rows: np.ndarray) -> Any:
        return self.inputs[self.rows[rows]]

    def _checksum(self) -> int:
        return checksum(self.rows, self.inputs.checksum())


@dataclass(frozen=True)
class Examples:
    """All examples of a data set.

    >>> rows = np.arange(12)
    >>> splits = {"train": rows[:6], "val": rows[6:10], "test": rows[10:]}
    >>> Examples([Task("odd")], np.eye(12), rows[:, None] % 2.0, splits).fitted_tasks()[0].shares
    (0.5, 0.5)

    Args:
        tasks: The m tasks.
        inputs: Gives the model's inputs for an array of row numbers: a tensor, or a dict or tuple of them.
            uint8 with four axes is taken as images, with the channels first or last, and reaches the model as
            floats in [0, 1] of shape (batch, channels, height, width).
        targets: Shape (n, m), in the user's units, with NaN for a missing label.
        splits: The row numbers of "train", "val" and "test".
        preprocessor: How `mtg predict` reads new inputs.
        benchmark: The published experiment that has these tasks, such as "celeba9".
        comparable: Whether these are that experiment's full data and split.
        source: The name of the file or folder that they come from, for reports.
        row_groups: A number for each row. Rows that share one, such as a patient's, count as one observation when
            a study judges a gain. By default, each row is its own.
        lengths: Each row's length, where inputs are padded. A training batch then holds rows of similar length.
    """

    tasks: Sequence[Task]
    inputs: Rows
    targets: np.ndarray | Labels
    splits: Mapping[str, np.ndarray]
    preprocessor: Preprocessor | None = None
    benchmark: str | None = None
    comparable: bool = False
    source: str | None = None
    row_groups: np.ndarray | None = None
    lengths: np.ndarray | None = None

    def __post_init__(self) -> None:
        self._check_tasks()
        self._check_splits()
        self.labels.check(self.tasks)
        if self.row_groups is not None and np.shape(self.row_groups) != (len(self.labels),):
            raise InputError(
                f"row_groups must have the shape ({len(self.labels)},), found {np.shape(self.row_groups)}."
            )

    @cached_property
    def labels(self) -> Labels:
        return self.targets if isinstance(self.targets, Labels) else LabelMatrix(self.targets)

    def _all_in_training(self) -> "Examples":
        """Let every example train. The other splits then repeat training rows, and so must judge nothing."""
        rows = np.unique(np.concatenate([self.splits[name] for name in SPLITS]))
        return replace(self, splits={"train": rows, "val": rows, "test": rows[:1]}, comparable=False)

    def fitted_tasks(self) -> list[Task]:
        """The tasks with their training statistics. Each must also have a label to validate on."""
        tasks = self.labels.fitted(self.tasks, self.splits["train"])
        self.labels.check_validated(tasks, self.splits["val"])
        return self.labels.sized(tasks, self.splits["train"], self.splits["val"])

    def _check_tasks(self) -> None:
        if not 1 <= len(self.tasks) <= MAX_TASKS:
            raise InputError(
                f"mtg takes 1 to {MAX_TASKS:,} tasks, found {len(self.tasks):,}. Check the targets."
            )
        repeated = [name for name, count in Counter(task.name for task in self.tasks).items() if count > 1]
        if repeated:
            raise InputError(f"More than one task is named {listed(repeated)}. Give each its own name.")

    def _check_splits(self) -> None:
        for split, least in MIN_EXAMPLES.items():
            found = len(self.splits.get(split, ()))
            if found < least:
                raise InputError(
                    f"The {split} split has {found} examples and needs at least {least}. "
                    "Add data, or change how it is split."
                )
