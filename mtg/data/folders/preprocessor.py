"""New inputs for a model that was trained on files."""

import logging
import os
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import IO, Any, ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mtg.data.batch import Inputs
from mtg.data.columns.reading import Reading
from mtg.data.columns.task_column import TaskColumn
from mtg.data.folders.class_folders import SPLIT, label_table, task_in_path
from mtg.data.folders.names import FileNames
from mtg.data.folders.split_folders import scored_split
from mtg.data.folders.store import FileType, Opener, Store, is_store, open_store, skipped_files
from mtg.data.preprocessor import Batches, LabelledInputs, Preprocessor, Reader, beside, named
from mtg.data.request import Request
from mtg.errors import InputError, listed

log = logging.getLogger(__name__)

_INDEX = "(index)"


class FolderPreprocessor(Preprocessor):
    """Reads files, and those in folders and zip files in sorted order.

    A subclass has the fields `reading`, how training read its label table, and `file_column`, the column of that
    table that named the files.
    """

    reading: dict[str, Any]
    file_column: str | None

    @property
    @abstractmethod
    def file_type(self) -> FileType: ...

    @abstractmethod
    def decoded(
        self, names: list[str], opener: Opener, batch_size: int
    ) -> Iterator[tuple[list[str], Tensor]]:
        """Like `batches`, for files that `opener` gives by name."""

    def batches(self, inputs: Sequence[Path], batch_size: int) -> Iterator[tuple[list[str], Tensor]]:
        by_path = [self._files_in(Path(path)) for path in inputs]
        sources = {name: source for found in by_path for name, source in found.items()}
        names = [name for found in by_path for name in found]
        yield from self.decoded(names, lambda name: sources[name][0](sources[name][1]), batch_size)

    def reader_for(self, request: Request) -> Reader:
        return FolderReader(self, request)

    def _files_in(self, path: Path) -> dict[str, tuple[Opener, str]]:
        if not path.exists():
            raise InputError(
                f"{path} does not exist. Give {self.file_type.noun}s, or folders or zip files of them."
            )
        if not is_store(path):
            return {str(path): (lambda name: Path(name).open("rb"), str(path))}
        store, names = self._listed(path)
        return {str(path / name.replace("/", os.sep).lstrip(os.sep)): (store.open, name) for name in names}

    def _listed(self, path: Path) -> tuple[Store, list[str]]:
        store = open_store(path, self.file_type)
        if store.others:
            log.warning("%s", skipped_files(store))
        return store, store.names


@dataclass(frozen=True)
class FilePreprocessor(FolderPreprocessor):
    """A new kind of input that is a file each. A subclass is a frozen dataclass with `suffixes` and `decode`.

    >>> @dataclass(frozen=True)
    ... class Bytes(FilePreprocessor):
    ...     suffixes = (".bin",)
    ...     def decode(self, file):
    ...         return np.frombuffer(file.read(2), np.uint8) / 255
    >>> _ = Path("a.bin").write_bytes(bytes([0, 255]))
    >>> next(Bytes().batches([Path("a.bin")], 8))[1].tolist()
    [[0.0, 1.0]]
    """

    suffixes: ClassVar[tuple[str, ...]]
    reading: dict[str, Any] = field(default_factory=dict, kw_only=True)
    file_column: str | None = field(default=None, kw_only=True)

    @abstractmethod
    def decode(self, file: IO[bytes]) -> np.ndarray:
        """What the model takes of one open file. Every file must give the same shape."""

    @property
    def file_type(self) -> FileType:
        suffixes = (self.suffixes,) if isinstance(self.suffixes, str) else self.suffixes
        return FileType(tuple(map(str.lower, suffixes)), "file", listed(suffixes))

    def decoded(
        self, names: list[str], opener: Opener, batch_size: int
    ) -> Iterator[tuple[list[str], Tensor]]:
        shape = None
        for start in range(0, len(names), batch_size):
            arrays = []
            for name in names[start : start + batch_size]:
                arrays.append(self._decoded(name, opener))
                if arrays[-1].shape != (shape := shape or arrays[-1].shape):
                    raise InputError(
                        f"{name} gives the shape {arrays[-1].shape}, and {names[0]} gives {shape}. Let "
                        f"{type(self).__name__}.decode cut or pad them to one shape."
                    )
            yield names[start : start + batch_size], torch.from_numpy(np.stack(arrays))

    def _decoded(self, name: str, opener: Opener) -> np.ndarray:
        try:
            with opener(name) as file:
                return np.asarray(self.decode(file))
        except Exception as error:  # a damaged file can fail in any of a decoder's ways
            raise InputError(
                f"{type(self).__name__} cannot read {name} ({error!r}). Replace or remove the file."
            ) from error


class FolderReader(Reader):
    """A table of labels names its files. Without one, a file's folders are its task and its class."""

    preprocessor: FolderPreprocessor
    reads_tables = False

    @cached_property
    def reading(self) -> Reading:
        return Reading(**self.request.with_encoding(self.preprocessor.reading))

    def _of_frame(self, frame: pd.DataFrame) -> Iterator[Inputs]:
        noun = self.preprocessor.file_type.noun
        raise InputError(f"This model takes {noun}s. Give their paths, such as list(frame['file']).")

    def _with_found_tasks(self, column: TaskColumn) -> Batches:
        if self.request.paths is None:
            return super()._with_found_tasks(column)
        return (
            (
                kept.assign(
                    **{
                        column.name: [
                            task_in_path(path, column, self.request.unknowns) for path in kept.index
                        ]
                    }
                ),
                inputs,
            )
            for kept, inputs in self._examples()
        )

    def _listed(self, column: TaskColumn) -> Batches:
        if self.request.keep or not (self.request.paths and self.request.has_label_table):
            return super()._listed(column)
        columns = [*column.targets, column.name]
        table, names = self._matched(self._label_table(self._given_labels(columns), columns))
        kept = named([str(self._store.path / name) for name in names])
        return beside(kept.assign(**{column.name: self.tasks_of([table]).array}), self._decoded(names))

    def _holding_labels(self, columns: Sequence[str]) -> LabelledInputs:
        column = self.request.task_column
        if not (self.request.paths and column and len(column.targets) == 1):
            return super()._holding_labels(columns)
        table = label_table(self._store, column, self.reading.rule_set.finds_split_folders)
        if SPLIT in table:
            table = table[scored_split(table.pop(SPLIT).to_numpy(), self._store.path)]
        return self._beside(self._label_table(table, columns))

    def _beside(self, table: pd.DataFrame) -> LabelledInputs:
        if not self.request.paths:
            return super()._beside(table)
        table, names = self._matched(table)
        return LabelledInputs(self._decoded(names), [table])

    @cached_property
    def _store(self) -> Store:
        file_type, paths = self.preprocessor.file_type, self.request.paths or []
        if len(paths) != 1:
            raise InputError(
                f"Give one folder or zip file of {file_type.noun}s, in which the label table names them."
            )
        return open_store(paths[0], file_type)

    def _matched(self, table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
        """The rows whose file is present, with any task that its folders give it, and each row's file."""
        store, column = self._store, self.request.task_column
        table, names = self._rows_present(table, store, store.names)
        if unlisted := len(store.names) - len(set(names)):
            log.warning(
                "%ss without a row of labels are left out (%d).", store.file_type.noun.capitalize(), unlisted
            )
        if column and self.request.task is None and column.name not in table:
            table = table.assign(
                **{
                    column.name: [
                        task_in_path(str(store.path / name), column, self.request.unknowns) for name in names
                    ]
                }
            )
        return table, names

    def _rows_present(
        self, table: pd.DataFrame, store: Store, names: Sequence[str]
    ) -> tuple[pd.DataFrame, list[str]]:
        index, repeats = FileNames(store, names), self.request.task_column is not None
        if not pd.api.types.is_numeric_dtype(table.index):
            table = table.assign(**{_INDEX: table.index.map(str)})  # a DataFrame's may name the files
        column = self.preprocessor.file_column
        column = column if column and column in table else index.guess_column(table, repeats)
        return index.rows_present(table, column, {}, repeats)

    def _decoded(self, names: list[str]) -> Iterator[Inputs]:
        return (
            inputs
            for _, inputs in self.preprocessor.decoded(names, self._store.open, self.request.batch_size)
        )
