"""A folder of files and a table of their labels."""

import logging
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from mtg.data.columns.column import Column
from mtg.data.columns.copies import find_equal_inputs
from mtg.data.columns.labelled import Labelled
from mtg.data.columns.problems import Problems
from mtg.data.columns.source import LabelledDataModule, TableSource, is_given
from mtg.data.columns.splits import TRAIN, Splitting, split_named
from mtg.data.columns.task_column import TaskColumn
from mtg.data.examples import Examples, Rows
from mtg.data.folders.class_folders import FILE, SPLIT, label_table
from mtg.data.folders.names import FileNames
from mtg.data.folders.preprocessor import FilePreprocessor, FolderPreprocessor
from mtg.data.folders.split_folders import by_folder, cut_by_splits, place_files
from mtg.data.folders.store import FileType, Store, open_store, skipped_files
from mtg.errors import InputError, listed
from mtg.files.cells import tidy

log = logging.getLogger(__name__)


class FolderSource(LabelledDataModule):
    """Without a table, the files lie in root/<task>/<class>/, and each task has its own."""

    path_arguments: tuple[str, ...] = ("root", "labels", "val_labels", "test_labels")

    def __init__(
        self,
        root: str | None = None,
        labels: TableSource | None = None,
        targets: str | list[str] | None = None,
        file_column: str | None = None,
        val_labels: TableSource | None = None,
        test_labels: TableSource | None = None,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            root: The folder or zip file with the inputs, which may lie in subfolders.
            labels: The label table's file, or from Python a DataFrame. By default, the folders are the labels.
            targets: The columns to predict, by name or glob. By default, all that have no other use.
            file_column: The column that names the files. By default, the one that names the most.
            val_labels: A label table of validation files, with the same columns.
            test_labels: A label table of test files, with the same columns.
        """
        super().__init__(**kwargs)
        self.root, self.labels, self.val_labels, self.test_labels = root, labels, val_labels, test_labels
        self.targets, self.file_column = targets, file_column

    def load(self) -> Examples:
        noun = self._file_type.noun
        if not self.root:
            raise InputError(f"The {noun} folder is not set. Give it with --data.root DIR.")
        store = open_store(Path(self.root).expanduser(), self._file_type)
        if not is_given(self.labels):
            return self._as_labelled_by_folders(store).load()
        tables = self._read_tables(
            (self.labels, self.val_labels, self.test_labels), self.targets, [self.file_column]
        )
        index, repeats = self._index(store), bool(self.task_column)
        file_column = tidy(self.file_column or "") or index.guess_column(tables[TRAIN], repeats)
        files: dict[str, None] = {}
        if store.others:
            log.info("%s", skipped_files(store))
        named: list[str] = []
        for split, table in tables.items():
            tables[split], found = index.rows_present(table, file_column, files, repeats)
            named += found
        if unlisted := [name for name in store.names if name not in files]:
            log.info(
                "%ss without a row of labels, so left out (%d), such as %s. They lie in: %s",
                noun.capitalize(),
                len(unlisted),
                unlisted[0],
                by_folder(unlisted),
            )
        if (splits := self._folder_splits(tables, named)) is not None:
            tables, named = cut_by_splits(tables[TRAIN], named, splits)
        rows, distinct = pd.factorize(np.array(named, object))  # each row's file: several tasks may have one
        # Faulty labels should not wait for the decoding, which alone can show the copies.
        labelled = self._labelled(
            self._splitting(tables, None if self.group_column else rows), file_column, rows
        )
        inputs, preprocessor = self._decoded(store, distinct.tolist())
        copies = (
            find_equal_inputs(inputs, len(distinct)) if self._reading.rule_set.groups_all_copies else None
        )
        if copies is not None:
            splitting = self._splitting(tables, copies[rows])
            labelled = self._labelled(splitting, file_column, rows)
            splitting.report_copies(f"{noun}s", inputs=rows)
        stored = {"reading": labelled.reading, "file_column": file_column}
        return labelled.examples(inputs, replace(preprocessor, **stored), store.path.name)

    def _labelled(self, splitting: Splitting, file_column: str, files: np.ndarray) -> Labelled:
        """Read the labels and the splits. `files` has the number of each row's file."""
        with Problems() as problems:
            targets = self._target_names(splitting.tables[TRAIN], self.targets, [file_column])
            labelled = self._read_labels(splitting, targets, problems)
        if labelled.rows is not None:
            labelled = replace(labelled, rows=files[labelled.rows])
        labelled.examples(files, None, None).fitted_tasks()
        return labelled

    @property
    @abstractmethod
    def _file_type(self) -> FileType: ...

    @abstractmethod
    def _decoded(self, store: Store, names: list[str]) -> tuple[Rows, FolderPreprocessor]:
        """The inputs in these files, and what reads new ones in the same way."""

    def _index(self, store: Store) -> FileNames:
        return FileNames(store, store.names)

    def _folder_splits(self, tables: Mapping[int, pd.DataFrame], names: Sequence[str]) -> np.ndarray | None:
        """Each row's split, where the files lie in split folders and nothing else gives the splits."""
        if len(tables) > 1 or self.split_column or not self._reading.rule_set.finds_split_folders:
            return None
        placed = place_files([name.split("/")[:-1] for name in names])
        splits = np.array([split_named(place.split or "train") for place in placed])
        if not (TRAIN in splits and splits.any()):
            return None
        groups = (
            Column.of(self.group_column, tables.values()).keys
            if self.group_column
            else np.arange(len(splits))
        )
        if pd.Series(splits).groupby(groups).nunique().max() > 1:
            log.warning(
                "Some groups of %r lie in several split folders, so the splits are drawn anew.",
                self.group_column,
            )
            return None
        log.info("The folders %s give the splits.", listed(sorted({place.split for place in placed} - {""})))
        return splits

    def _as_labelled_by_folders(self, store: Store) -> Self:
        """This source with the label table that its folders stand for."""
        if self.targets or self.file_column or is_given(self.val_labels) or is_given(self.test_labels):
            raise InputError("The label table is not set. Give it with --data.labels FILE.")
        column, source = TaskColumn(self.task_column or "task"), copy(self)
        table = label_table(store, column, self._reading.rule_set.finds_split_folders)
        source.labels, source.file_column, source.task_column = (
            table.drop(columns=SPLIT, errors="ignore"),
            FILE,
            column.name,
        )
        source.kinds = {column.targets[0]: "multiclass", **self.kinds}
        log.info("There is no label table, so the folders in %s are the tasks and their classes.", store.path)
        return source


class Files(FolderSource):
    """Files of a new kind, labelled as `Images` are. A subclass sets `preprocessor`. All inputs are held in memory.

    Example:
        class Sounds(Files):
            preprocessor = Waveforms(length=16_000)

        mtg.fit("table", data=Sounds("calls", "labels.csv"))
    """

    preprocessor: FilePreprocessor

    @property
    def _file_type(self) -> FileType:
        if not isinstance(getattr(self, "preprocessor", None), FilePreprocessor):
            raise InputError(
                f"{type(self).__name__} cannot read files. Set its `preprocessor` to a FilePreprocessor."
            )
        return self.preprocessor.file_type

    def _decoded(self, store: Store, names: list[str]) -> tuple[Rows, FolderPreprocessor]:
        ((_, inputs),) = self.preprocessor.decoded(names, store.open, len(names))
        return inputs.numpy(), self.preprocessor
