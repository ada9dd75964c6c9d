"""From what a user gives `predict` to batches for the model: files, a DataFrame or tensors."""

import logging
import tempfile
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mtg.data import ArrayPreprocessor, PicturePreprocessor, Preprocessor, TablePreprocessor, batch
from mtg.data.tabular.names import select
from mtg.errors import InputError, listed
from mtg.files.frames import names_of
from mtg.files.options import ReadOptions
from mtg.files.tables import read_table
from mtg.inference.stored_model import StoredModel

log = logging.getLogger(__name__)

Inputs: TypeAlias = str | Path | Sequence[Any] | pd.DataFrame | Tensor | np.ndarray | dict[str, Any]
# A frame with the examples' names as its index and the kept columns, and the model's inputs.
Batches: TypeAlias = Iterator[tuple[pd.DataFrame, batch.Inputs]]

_USE_A_FRAME = "Give a DataFrame with the training columns, which mtg encodes."
_ROWS_CHECKED = 1000


@dataclass(frozen=True)
class InputReader:
    """Reads new inputs as the stored model's were read. `encoding` overrides that of its text files.

    A table's `task_column` is always kept, and comes first.
    """

    stored: StoredModel
    batch_size: int
    encoding: str | None = None
    task_column: str | None = None

    def __post_init__(self) -> None:
        if self.batch_size < 1:
            raise InputError(f"The batch size must be at least 1, found {self.batch_size}.")

    @property
    def preprocessor(self) -> Preprocessor | None:
        found = self.stored.preprocessor() if self.stored.description["preprocessor"] else None
        if self.encoding and isinstance(found, TablePreprocessor | PicturePreprocessor):
            return replace(found, reading={**found.reading, "encoding": self.encoding})
        return found

    def batches(self, inputs: Inputs, keep: str | Sequence[str] = ()) -> Batches:
        if isinstance(inputs, pd.DataFrame):
            names = names_of(inputs)
            kept = inputs.iloc[:, [names.index(name) for name in self._kept(keep, names)]]
            return beside(kept, self._of_frame(inputs))
        paths = paths_of(inputs)
        if keep and (paths is None or isinstance(self.preprocessor, PicturePreprocessor | ArrayPreprocessor)):
            raise InputError("Only tables have columns to keep. The column `input` names each example.")
        if paths is None:
            return self._of_tensors(inputs)
        if keep or self.task_column:
            return (found for path in paths for found in self._with_kept_columns(path, keep))
        named = self.stored.preprocessor() if self.preprocessor is None else self.preprocessor
        return ((_named(names), tensor) for names, tensor in named.batches(paths, self.batch_size))

    def _kept(self, keep: str | Sequence[str], names: Sequence[str]) -> list[str]:
        kept = select(keep if isinstance(keep, str) else list(map(str, keep)), names, "column to keep")
        if self.task_column is None:
            return kept
        check_task_column(self.task_column, names)
        return list(dict.fromkeys([self.task_column, *kept]))

    def _with_kept_columns(self, path: Path, keep: str | Sequence[str]) -> Batches:
        patterns = [keep, *map(str.strip, keep.split(","))] if isinstance(keep, str) else list(keep)
        patterns += [self.task_column] if self.task_column else []
        preprocessor = self.preprocessor
        if isinstance(preprocessor, TablePreprocessor):
            found = preprocessor.encoded(preprocessor.chunks(path, patterns), self.batch_size)
        else:
            table = read_table(path, ReadOptions(self.encoding, verbatim=patterns))
            found = beside(table, (tensor for _, tensor in self.batches(path)))
        for rows, tensor in found:
            kept = rows[self._kept(keep, rows.columns.tolist())].astype("str")
            kept.attrs = {}
            yield kept.set_axis(_named([f"{path}:{row}" for row in rows.index]).index), tensor

    def _of_frame(self, frame: pd.DataFrame) -> Iterator[batch.Inputs]:
        preprocessor = self.preprocessor
        if isinstance(preprocessor, PicturePreprocessor):
            raise InputError("This model takes images. Give their paths, such as list(frame['file']).")
        if isinstance(preprocessor, TablePreprocessor):
            yield from (
                tensor for _, tensor in preprocessor.encoded(preprocessor.chunks(frame), self.batch_size)
            )
        elif preprocessor is None or isinstance(preprocessor, ArrayPreprocessor):
            yield from (tensor for _, tensor in self._of_tensors(frame.to_numpy()))
        else:  # a user's preprocessor takes only files
            with tempfile.TemporaryDirectory() as folder:
                frame.to_csv(path := Path(folder) / "DataFrame.csv", index=False)
                yield from (tensor for _, tensor in preprocessor.batches([path], self.batch_size))

    def _of_tensors(self, inputs: Any) -> Batches:
        if isinstance(inputs, np.ndarray | Tensor):
            self._check_array(inputs)
        else:
            inputs = batch.map_tensors(Tensor.detach, inputs)
        for start in range(
            0, len(inputs) if isinstance(inputs, np.ndarray) else batch.size_of(inputs), self.batch_size
        ):
            rows = slice(start, start + self.batch_size)
            part = (
                torch.from_numpy(np.array(inputs[rows]))
                if isinstance(inputs, np.ndarray)
                else batch.take(inputs, rows)
            )
            yield _named(range(start, start + batch.size_of(part))), part

    def _check_array(self, array: np.ndarray | Tensor) -> None:
        """An array is taken as encoded, which a table's own values and float pixels of 0 to 255 are not."""
        known = (self.stored.description["preprocessor"] or {}).get("class_path", "").startswith("mtg.")
        preprocessor = self.preprocessor if known else None  # a user's need not be importable for this
        advice = _USE_A_FRAME if isinstance(preprocessor, TablePreprocessor) else ""
        if isinstance(array, np.ndarray) and array.dtype.kind not in "biuf":
            raise InputError(f"The model takes an array of numbers, found {array.dtype}. {advice}".strip())
        if array.ndim == 0 or len(array) == 0:
            return
        head = array[: _ROWS_CHECKED if array.ndim == 2 else 8]
        head = head.detach().cpu().double().numpy() if isinstance(head, Tensor) else head
        if isinstance(preprocessor, TablePreprocessor):
            shape = tuple(self.stored.description["input"]["shape"])
            if head.shape[1:] != shape:
                raise InputError(f"The model takes inputs of shape {shape}, found {head.shape[1:]}. {advice}")
            if preprocessor.looks_raw(head.astype(float)):
                log.warning("An array is taken as already encoded, and this one plainly is not. %s", advice)
        elif (
            isinstance(preprocessor, PicturePreprocessor)
            and "uint8" not in str(array.dtype)
            and head.max() > 2
        ):
            log.warning(
                "Images that are not uint8 are taken to lie in [0, 1], and these reach %g.", head.max()
            )


def check_task_column(name: str, columns: Collection[str]) -> None:
    if name not in columns:
        raise InputError(
            f"The table lacks the task column {name!r}. It has: {listed(columns)}. Add it, or give the task with "
            "--task, or `task` in Python."
        )


def paths_of(inputs: Any) -> list[Path] | None:
    """The files that `inputs` names, or None if it holds data."""
    names = [inputs] if isinstance(inputs, str | PathLike) else inputs
    if isinstance(names, Iterable) and not isinstance(
        names, pd.DataFrame | Tensor | np.ndarray | Mapping | list | tuple
    ):
        names = list(names)  # such as a glob, or a column of paths
    if isinstance(names, list | tuple) and all(isinstance(name, str | PathLike) for name in names):
        return [Path(name).expanduser() for name in names]
    return None


def beside(rows: pd.DataFrame, batches: Iterable[batch.Inputs]) -> Batches:
    """Each batch with the rows of a table that has a row an example."""
    start = 0
    for inputs in batches:
        stop = start + batch.size_of(inputs)
        if stop <= len(rows):
            yield rows.iloc[start:stop], inputs
        start = stop
    if start != len(rows):
        raise InputError(
            f"There are {start:,} inputs and {len(rows):,} rows to go with them. Give a row an input."
        )


def _named(names: Sequence[Any]) -> pd.DataFrame:
    return pd.DataFrame(index=pd.Index(names, name="input"))
