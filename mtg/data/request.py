"""What a user gives `predict` or `test`, and how its parts go together."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import is_scalar
from torch import Tensor

from mtg.data.batch import Batch, Inputs, size_of
from mtg.data.columns.task_column import TaskColumn
from mtg.data.columns.unknowns import Unknowns
from mtg.data.labels import Labels
from mtg.errors import InputError
from mtg.tasks.task import Task

NewInputs: TypeAlias = str | Path | Sequence[Any] | pd.DataFrame | Tensor | np.ndarray | dict[str, Any]
NewLabels: TypeAlias = str | Path | pd.DataFrame | pd.Series | np.ndarray | Tensor | Labels
# The task of all the inputs, or of each.
TaskNames: TypeAlias = str | int | Sequence[Any] | pd.Series | np.ndarray


@dataclass(frozen=True)
class Request:
    """The arguments of `Run.predict` and `Run.test`. `task_column` is set where each input needs its task.

    `listed` has the inputs as they were given, if that was one by one, since strings may be texts or paths.
    """

    inputs: Any
    batch_size: int = 256
    keep: str | Sequence[str] = ()
    labels: Any = None
    task: Any = None
    encoding: str | None = None
    task_column: TaskColumn | None = None
    unknowns: Unknowns = field(default_factory=Unknowns)
    listed: Any = None

    @classmethod
    def of(
        cls,
        inputs: NewInputs,
        batch_size: int,
        task: TaskNames | None = None,
        unknown: str = "error",
        **others: Any,
    ) -> "Request":
        if batch_size < 1:
            raise InputError(f"The batch size must be at least 1, found {batch_size}.")
        task = aligned(inputs, task)
        if task is not None and not is_scalar(task):
            task = pd.Series(task.tolist() if isinstance(task, Tensor) else list(task))
        if isinstance(inputs, Iterator):
            inputs = list(inputs)
        listed = None if isinstance(inputs, str | PathLike | pd.DataFrame | Mapping) else inputs
        return cls(
            _with_paths(inputs), batch_size, task=task, unknowns=Unknowns(unknown), listed=listed, **others
        )

    @property
    def paths(self) -> list[Path] | None:
        """The files that the inputs name, or None if they are data."""
        return self.inputs if isinstance(self.inputs, _Paths) else None

    @property
    def tables(self) -> Sequence[Path | pd.DataFrame]:
        """The inputs that may be tables."""
        return [self.inputs] if isinstance(self.inputs, pd.DataFrame) else self.paths or []

    @property
    def has_label_table(self) -> bool:
        is_file = isinstance(self.labels, str | PathLike) and not str(self.labels).endswith(".npy")
        return is_file or isinstance(self.labels, pd.DataFrame | pd.Series)

    def given_tasks(self, count: int) -> pd.Series:
        """A name for each of `count` inputs."""
        if is_scalar(self.task):
            return pd.Series([self.task] * count)
        if count != len(self.task):
            raise InputError(
                f"There are {count:,} inputs and {len(self.task):,} tasks. Give one task, or one per input."
            )
        return self.task

    def label_array(self, width: int) -> np.ndarray:
        wanted, labels = (
            f"Labels are a table, or an array of numbers with the shape (n, {width})",
            self.labels,
        )
        try:
            given = np.load(labels) if isinstance(labels, str | PathLike) else labels
            values = np.array(given.tolist() if isinstance(given, Tensor) else given, dtype=np.float64)
        except (OSError, TypeError, ValueError) as error:
            raise InputError(f"{wanted}, but: {error}") from None
        values = values[:, None] if values.ndim == 1 else values
        if values.shape[1:] != (width,):
            raise InputError(f"{wanted}, found {values.shape}.")
        return values

    def with_encoding(self, reading: Mapping[str, Any]) -> dict[str, Any]:
        """How training read its table, but for an encoding that is given here."""
        return {**reading, "encoding": self.encoding} if self.encoding else dict(reading)


class _Paths(list[Path]):
    pass


def aligned(inputs: Any, labels: Any) -> Any:
    """A DataFrame and its labels, or tasks, go together by their index if they have one."""
    if not (isinstance(inputs, pd.DataFrame) and isinstance(labels, pd.DataFrame | pd.Series)):
        return labels
    if labels.index.equals(index := inputs.index):
        return labels
    if not (labels.index.is_unique and index.isin(labels.index).all()):
        raise InputError("The inputs and the labels differ in their index. Give both the same one.")
    return labels.loc[index]


def numbered(batches: Iterable[Inputs], count: int) -> Iterator[tuple[slice, Inputs]]:
    """Each batch with its place among `count` rows that go with the inputs."""
    start = 0
    for inputs in batches:
        stop = start + size_of(inputs)
        if stop <= count:
            yield slice(start, stop), inputs
        start = stop
    if start != count:
        raise InputError(
            f"There are {start:,} inputs and {count:,} rows to go with them. Give one row per input."
        )


def labelled_batches(tasks: Sequence[Task], batches: Iterable[Inputs], labels: Labels) -> Iterator[Batch]:
    labels.check(tasks)
    labels = labels.standardised(tasks)
    for rows, inputs in numbered(batches, len(labels)):
        yield labels.batch(inputs, np.arange(rows.start, rows.stop))


def _with_paths(inputs: Any) -> Any:
    names = [inputs] if isinstance(inputs, str | PathLike) else inputs
    if isinstance(names, Iterable) and not isinstance(
        names, pd.DataFrame | Tensor | np.ndarray | Mapping | list | tuple
    ):
        names = list(names)  # such as a glob, or a column of paths
    if isinstance(names, list | tuple) and all(isinstance(name, str | PathLike) for name in names):
        return _Paths(Path(os.path.expanduser(name)) for name in names)  # noqa: PTH111 (Path's raises on "~text")
    return inputs
