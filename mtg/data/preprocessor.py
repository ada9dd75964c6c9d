"""What turns a user's raw inputs into a model's inputs. It is stored with the model."""

import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
import torch
from pandas.api.types import is_scalar
from torch import Tensor

from mtg.data.batch import Inputs, map_tensors, size_of, take, tensors_of
from mtg.data.columns.reading import Reading
from mtg.data.columns.selection import patterns_of, select
from mtg.data.columns.task_column import TaskColumn
from mtg.data.labels import Labels
from mtg.data.raw import RawInputs
from mtg.data.request import Request, aligned, numbered
from mtg.errors import InputError, listed
from mtg.files.frames import ReadOptions, names_of, respelled
from mtg.files.tables import read_table
from mtg.tasks.task import Task

# A frame with the examples' names as its index and the kept columns, and the model's inputs.
Batches: TypeAlias = Iterator[tuple[pd.DataFrame, Inputs]]


@dataclass(frozen=True)
class Preprocessor(ABC):
    """A subclass is a dataclass of plain JSON values, stored as its class path and its fields.

    >>> @dataclass(frozen=True)
    ... class Sizes(Preprocessor):
    ...     def batches(self, inputs, batch_size):
    ...         for path in inputs:
    ...             yield [str(path)], Tensor([[path.stat().st_size]])
    """

    @abstractmethod
    def batches(self, inputs: Sequence[Path], batch_size: int) -> Iterator[tuple[list[str], Tensor]]:
        """Stream `inputs`, in order, as batches of (a name for each example, what the model takes)."""

    def reader_for(self, request: Request) -> "Reader":
        """For mtg's own use: what reads the inputs of one call of `predict` or `test`."""
        return Reader(self, request)

    def _raw_inputs(self, example: Inputs) -> RawInputs:
        """Describe the inputs of a raw export. `example` is a batch as the models take it."""
        raise InputError(f"An export cannot hold the code of {type(self).__name__}. Export without --raw.")

    @property
    def _suits_format_1(self) -> bool:
        """It says whether a release that knows only the first format of model.json reads inputs as this one does."""
        return True

    def _metadata(self) -> dict[str, Any]:
        """Give what an export's metadata says in place of the stored fields, or beside them."""
        return {}

    def _column_of_each_input(self) -> list[str] | None:
        """Name the column from which each of the model's inputs comes, if they are a table's."""
        return None


class LabelledInputs(NamedTuple):
    """The labels are arrays, or tables that hold them verbatim. One after another, they have one row per input."""

    inputs: Iterable[Inputs]
    labels: Sequence[pd.DataFrame | np.ndarray]


class Reader:
    """Reads files, frames and arrays as the training data was read. This base needs only `Preprocessor.batches`.

    Attributes:
        has_small_inputs: Whether many batches may be held at once.
        reads_tables: Whether an input file may be a table, with further columns.
    """

    has_small_inputs: ClassVar[bool] = False
    reads_tables: ClassVar[bool] = True

    def __init__(self, preprocessor: Any, request: Request) -> None:
        self.preprocessor, self.request = preprocessor, request

    def but(self, **changes: Any) -> Self:
        return type(self)(self.preprocessor, replace(self.request, **changes))

    @cached_property
    def reading(self) -> Reading:
        """How training read its labels."""
        return Reading(self.request.encoding, legacy=False)

    def inputs(self) -> Iterator[Inputs]:
        return (inputs for _, inputs in self._examples())

    def batches(self) -> Batches:
        """Where the request has a task column, that is the first of the kept ones."""
        request = self.request
        if request.task_column is None:
            return self._examples()
        if request.labels is not None:
            return self._listed(request.task_column)
        if request.task is not None:
            return self._with_given_tasks(request.task_column)
        return self._with_found_tasks(request.task_column)

    def labelled(self, columns: Sequence[str], width: int) -> LabelledInputs:
        """With labels from a table's `columns`, or from an array of this `width`."""
        if self.request.labels is None:
            return self._holding_labels(columns)
        if self.request.has_label_table:
            return self._beside(self._label_table(self._given_labels(columns), columns))
        return LabelledInputs(self.inputs(), [self.request.label_array(width)])

    def tasks_of(self, labels: Sequence[pd.DataFrame | np.ndarray]) -> pd.Series:
        """The task of each row of `labelled`: the given one, or else that in the labels, or in the inputs."""
        count, column = sum(map(len, labels)), self.request.task_column
        assert column is not None
        tables = [part for part in labels if isinstance(part, pd.DataFrame) and column.name in part]
        if self.request.task is not None:
            stated = dict.fromkeys(name for table in tables for name in table[column.name].dropna().unique())
            if is_scalar(self.request.task) and len(stated) > 1:
                raise InputError(
                    f"The task is given as {self.request.task!r}, and the column {column.name!r} names several: "
                    f"{listed(stated)}. Leave out the given task, or if all rows are of it, that column."
                )
            return self.request.given_tasks(count)
        if len(tables) == len(labels):
            return pd.concat(
                [pd.Series(table[column.name].array, table.index.to_flat_index()) for table in tables]
            )
        names = [name for kept, _ in self._with_found_tasks(column) for name in kept.iloc[:, 0]]
        if len(names) != count:
            raise InputError(
                f"There are {len(names):,} inputs and {count:,} rows of labels. Give one row per input."
            )
        return pd.Series(names)

    def with_maps(self, tasks: Sequence[Task]) -> tuple[Iterable[Inputs], Labels]:
        """The inputs, and the labels of per-pixel tasks that lie beside them."""
        raise InputError(
            "A model with per-pixel tasks is tested on one folder that is laid out like its training data, or "
            "from Python on an array of images with their MapLabels."
        )

    def original_sizes(self) -> Mapping[str, Callable[[], tuple[int, int]]]:
        """By an input's name, what gives its height and width before it was resized."""
        return {}

    # What one kind of input does in its own way

    def _of_frame(self, frame: pd.DataFrame) -> Iterator[Inputs]:
        with tempfile.TemporaryDirectory() as folder:  # `batches` takes only files
            frame.to_csv(path := Path(folder) / "DataFrame.csv", index=False)
            yield from (inputs for _, inputs in self._of_files([path]))

    def _of_files(self, paths: Sequence[Path]) -> Batches:
        found = self.preprocessor.batches(paths, self.request.batch_size)
        return ((named(names), inputs) for names, inputs in found)

    def _with_columns(self, path: Path, columns: Sequence[str]) -> Batches:
        """With the file's rows, in which these columns are verbatim."""
        table = read_table(path, ReadOptions(self.request.encoding, verbatim=columns))
        return beside(table, (inputs for _, inputs in self._of_files([path])))

    def _check_array(self, array: np.ndarray | Tensor) -> None:
        """An array is taken as the source would give it to the model."""
        if isinstance(array, np.ndarray) and array.dtype.kind not in "biuf":
            raise InputError(f"The model takes an array of numbers, found {array.dtype}.")

    def _with_found_tasks(self, column: TaskColumn) -> Batches:
        raise InputError("This model needs each input's task. Give it with --task, or `task` in Python.")

    def _listed(self, column: TaskColumn) -> Batches:
        raise InputError(
            "A table of files and their tasks goes with a folder of those files, and without `keep`."
        )

    def _holding_labels(self, columns: Sequence[str]) -> LabelledInputs:
        if not (self.reads_tables and self.request.tables):
            raise InputError(
                "These inputs hold no labels. Give a table of them with --labels, or `labels` in Python."
            )
        return LabelledInputs(self.inputs(), [self._label_table(one, columns) for one in self.request.tables])

    def _beside(self, table: pd.DataFrame) -> LabelledInputs:
        return LabelledInputs(self.inputs(), [table])

    # What all do alike

    def _examples(self, first: str | None = None) -> Batches:
        """With the column `first` before the kept ones."""
        inputs, paths, keep = self.request.inputs, self.request.paths, self.request.keep
        if isinstance(inputs, pd.DataFrame):
            names = respelled(names_of(inputs), [first] if first else [])
            kept = inputs.iloc[:, [names.index(name) for name in self._kept(names, first)]]
            return beside(kept, self._of_frame(inputs))
        if keep and (paths is None or not self.reads_tables):
            raise InputError("Only tables have columns to keep. The column `input` names each example.")
        if paths is None:
            return self._of_arrays(inputs)
        if keep or first:
            return (batch for path in paths for batch in self._with_kept_columns(path, first))
        return self._of_files(paths)

    def _kept(self, names: Sequence[str], first: str | None) -> list[str]:
        keep = self.request.keep
        kept = select(keep if isinstance(keep, str) else list(map(str, keep)), names, "column to keep")
        if first is None:
            return kept
        if first not in names:
            raise InputError(
                f"The table lacks the task column {first!r}. It has: {listed(names)}. Add it, or give the task "
                "with --task, or `task` in Python."
            )
        return list(dict.fromkeys([first, *kept]))

    def _with_kept_columns(self, path: Path, first: str | None) -> Batches:
        for rows, inputs in self._with_columns(path, patterns_of([*patterns_of(self.request.keep), first])):
            kept = rows[self._kept(rows.columns.tolist(), first)].astype("str")
            kept.attrs = {}
            yield kept.set_axis(named([f"{path}:{row}" for row in rows.index]).index), inputs

    def _of_arrays(self, inputs: Any) -> Batches:
        if isinstance(inputs, np.ndarray | Tensor):
            self._check_array(inputs)
        else:
            inputs = map_tensors(Tensor.detach, inputs)
        parts = [inputs] if isinstance(inputs, np.ndarray) else tensors_of(inputs)
        if not parts or any(part.ndim == 0 for part in parts):
            raise InputError("The model takes arrays or tensors, with the examples along their first axis.")
        is_numpy, size = isinstance(inputs, np.ndarray), self.request.batch_size
        for start in range(0, len(inputs) if is_numpy else size_of(inputs), size):
            rows = slice(start, start + size)
            part = torch.from_numpy(np.array(inputs[rows])) if is_numpy else take(inputs, rows)
            yield named(range(start, start + size_of(part))), part

    def _with_given_tasks(self, column: TaskColumn) -> Batches:
        task, done = self.request.task, 0
        for kept, inputs in self._examples():
            names = task if is_scalar(task) else task.array[done : done + len(kept)]
            done += len(kept)
            if is_scalar(task) or done <= len(task):
                kept = kept.drop(columns=column.name, errors="ignore")
                kept.insert(0, column.name, names)
                yield kept, inputs
        if not is_scalar(task):
            self.request.given_tasks(done)

    def _given_labels(self, columns: Sequence[str]) -> Any:
        labels = aligned(self.request.inputs, self.request.labels)
        if isinstance(labels, pd.Series):
            return labels.to_frame(columns[0] if labels.name is None else labels.name)
        return labels

    def _label_table(self, source: Any, columns: Sequence[str]) -> pd.DataFrame:
        return read_table(source, self.reading.options(verbatim=set(columns), expected=set(columns)))


def beside(rows: pd.DataFrame, batches: Iterable[Inputs]) -> Batches:
    """Each batch with its rows of a table that has one row per example."""
    return ((rows.iloc[place], inputs) for place, inputs in numbered(batches, len(rows)))


def named(names: Sequence[Any]) -> pd.DataFrame:
    return pd.DataFrame(index=pd.Index(names, name="input"))
