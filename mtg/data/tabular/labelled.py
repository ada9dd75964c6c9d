"""What the sources whose labels come in a table share: targets, kinds and splits."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, cast, get_args

import numpy as np
import pandas as pd

from mtg.data.examples import SPLITS
from mtg.data.module import TaskDataModule
from mtg.data.tabular.column import Column
from mtg.data.tabular.names import select
from mtg.data.tabular.splits import TEST, TRAIN, VAL, draw_absent, names_splits, read_groups, read_splits
from mtg.data.tabular.targets import log_kinds, read_target
from mtg.errors import InputError, listed, unknown
from mtg.files.cells import place, tidy
from mtg.files.tables import read_chunks, read_table
from mtg.tasks.task import MAX_TASKS, Kind, Task

_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)


class LabelledDataModule(TaskDataModule):
    """Its methods take the tables by split: the main one under TRAIN, and any others under VAL and TEST."""

    def __init__(
        self,
        ignore: str | list[str] = "",
        kinds: dict[str, str] | None = None,
        split_column: str | None = None,
        group_column: str | None = None,
        val_fraction: float = 0.15,
        test_fraction: float = 0.15,
        split_seed: int = 0,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            ignore: Columns to leave out, by name or glob.
            kinds: Overrides the inferred kinds: a target's name or glob, to binary, multiclass or regression.
            split_column: The column that says train, val or test.
            group_column: Rows that agree in this column, such as a patient's, stay in one split.
            val_fraction: The share of rows drawn for validation, unless a column or a file gives them.
            test_fraction: The share of rows drawn for testing, unless a column or a file gives them.
            split_seed: Seeds that draw. The run's seed does not move it.
        """
        super().__init__(**kwargs)
        for kind in (kinds or {}).values():
            if kind not in get_args(Kind):
                raise unknown("task kind", kind, get_args(Kind))
        if not (val_fraction > 0 and test_fraction > 0 and val_fraction + test_fraction < 1):
            raise InputError(
                "data.val_fraction and data.test_fraction must be above 0, with a sum below 1, "
                f"found {val_fraction} and {test_fraction}."
            )
        if split_seed < 0:
            raise InputError(f"data.split_seed must be at least 0, found {split_seed}.")
        self.ignore, self.kinds, self.split_seed = ignore, kinds or {}, split_seed
        self.split_column, self.group_column = (
            split_column and tidy(split_column),
            group_column and tidy(group_column),
        )
        self.val_fraction, self.test_fraction = val_fraction, test_fraction

    def _read_tables(
        self, paths: Sequence[str | None], targets: str | list[str] | None
    ) -> dict[int, pd.DataFrame]:
        given = {split: path for split, path in zip((TRAIN, VAL, TEST), paths, strict=True) if path}
        if self.split_column and len(given) > 1:
            raise InputError(
                "Both data.split_column and a separate file give the splits. Set only one of them."
            )
        if len(set(given.values())) < len(given):
            raise InputError(
                f"One file is given for two splits: {listed(given.values())}. Give each its own."
            )
        # A misspelt name should not have to wait for a large file.
        head = next(read_chunks(given[TRAIN]))
        self._target_names(head, targets)
        tables = {split: read_table(path) for split, path in given.items()}
        needed = self._free_columns(tables[TRAIN]) + ([self.group_column] if self.group_column else [])
        for split, table in tables.items():
            if lacking := [name for name in needed if name not in table.columns]:
                raise InputError(f"{given[split]} lacks the column {listed(lacking)}. Add it, or ignore it.")
            _check_no_totals(table)
        return tables

    def _free_columns(self, table: pd.DataFrame, taken: Collection[str] = ()) -> list[str]:
        """The columns that are neither ignored nor used for splitting."""
        names = table.columns.tolist()
        for name in filter(None, (self.split_column, self.group_column)):
            if name not in names:
                raise unknown("column", name, names)
        aside = {
            self.split_column,
            self.group_column,
            *select(self.ignore, names, "column to ignore"),
            *taken,
        }
        return [name for name in names if name not in aside]

    def _target_names(
        self, table: pd.DataFrame, targets: str | list[str] | None, taken: Collection[str] = ()
    ) -> list[str]:
        names = self._free_columns(table, taken)
        if targets:
            free = set(names)
            names = [
                name for name in select(targets, table.columns.tolist(), "target column") if name in free
            ]
        if not 1 <= len(names) <= MAX_TASKS:
            raise InputError(
                f"mtg takes 1 to {MAX_TASKS:,} tasks, found {len(names):,}. "
                "Check --data.targets and --data.ignore."
            )
        return names

    def _column(self, name: str, tables: Mapping[int, pd.DataFrame]) -> Column:
        """A target or a feature."""
        column = Column(name, list(tables.values()))
        if names_splits(column):
            raise InputError(
                f"Column {name!r} names splits. Give it as --data.split_column or --data.ignore."
            )
        return column

    def _read_targets(
        self, tables: Mapping[int, pd.DataFrame], names: Sequence[str]
    ) -> tuple[list[Task], np.ndarray]:
        # YAML reads a key of digits as a number.
        kinds = {
            name: cast(Kind, kind)
            for pattern, kind in self.kinds.items()
            for name in select([str(pattern)], names, "target in data.kinds")
        }
        tasks, labels = [], np.empty((sum(map(len, tables.values())), len(names)), order="F")
        for position, name in enumerate(names):
            task, labels[:, position] = read_target(self._column(name, tables), kinds.get(name))
            tasks.append(task)
        log_kinds(tasks)
        return tasks, labels

    def _split(self, tables: Mapping[int, pd.DataFrame]) -> dict[str, np.ndarray]:
        parts = list(tables.values())
        splits = np.repeat(list(tables), list(map(len, parts)))
        if self.split_column:
            splits = read_splits(Column(self.split_column, parts))
        groups = (
            read_groups(Column(self.group_column, parts), splits)
            if self.group_column
            else np.arange(len(splits))
        )
        splits = draw_absent(
            splits, groups, {TEST: self.test_fraction, VAL: self.val_fraction}, self.split_seed
        )
        return {name: np.flatnonzero(splits == code) for code, name in enumerate(SPLITS)}


def _check_no_totals(table: pd.DataFrame) -> None:
    """A spreadsheet's closing row of sums would pass for an example."""
    for name, cell in table.iloc[-1].dropna().head(1).items():
        if _TOTAL.fullmatch(str(cell)) and (table[name] == cell).sum() == 1:
            raise InputError(f"{place(table[name], -1)} holds {cell!r}, so the row is no example. Remove it.")
