"""Which split each row of a label table goes to: as given, and otherwise drawn."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mtg.data.examples import SPLITS
from mtg.data.labels import rows_by_task
from mtg.data.tabular.column import Column
from mtg.data.tabular.own_targets import OwnTarget, class_codes
from mtg.data.tabular.splits import TEST, VAL, draw_absent, draw_within_tasks, read_groups, read_splits
from mtg.data.tabular.stratify import stratified
from mtg.data.tabular.targets import Target
from mtg.data.tabular.task_column import FEWEST_ROWS


@dataclass(frozen=True)
class Splitting:
    """Its methods give each row's split, as its position in `SPLITS`, and its group."""

    tables: Mapping[int, pd.DataFrame]
    split_column: str | None
    group_column: str | None
    fractions: dict[int, float]
    seed: int
    stratify: bool

    def of_shared_rows(self, targets: Sequence[Target]) -> tuple[np.ndarray, np.ndarray]:
        splits, groups, drawn = self._given(None)
        splits = draw_absent(splits, groups, self.fractions, self.seed)
        if not (self.stratify and drawn):
            return splits, groups
        # A task of numbers has one class here: the rows that have a label.
        classes = (one.labels * (one.task.handler.label_type != "number") for one in targets)
        return stratified(splits, groups, classes, drawn, self.seed), groups

    def of_own_rows(
        self, targets: Sequence[OwnTarget], codes: np.ndarray, values: int, same_input: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """`codes` says which of the task column's `values` each row has."""
        splits, groups, drawn = self._given(same_input)
        labelled = np.zeros(len(codes), bool)
        for one in targets:
            labelled[one.rows] |= len(one.rows) >= FEWEST_ROWS
        by_value = rows_by_task(np.where(labelled, codes, -1), values)
        splits = draw_within_tasks(splits, groups, by_value, self.fractions, self.seed)
        if not (self.stratify and drawn):
            return splits, groups
        return stratified(splits, groups, class_codes(targets, len(codes)), drawn, self.seed), groups

    def _given(self, groups: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, list[int]]:
        """Each row's split and group before any draw, and the splits that are still to be drawn."""
        parts = list(self.tables.values())
        splits = np.repeat(list(self.tables), list(map(len, parts)))
        if self.split_column:
            splits = read_splits(Column.of(self.split_column, parts))
        if self.group_column:
            groups = read_groups(Column.of(self.group_column, parts), splits)
        elif groups is None:
            groups = np.arange(len(splits))
        else:  # one input may be given in several splits
            groups = np.unique(len(SPLITS) * groups + splits, return_inverse=True)[1]
        return splits, groups, [split for split in (VAL, TEST) if not (splits == split).any()]


def rows_by_split(splits: np.ndarray) -> dict[str, np.ndarray]:
    return {name: np.flatnonzero(splits == code) for code, name in enumerate(SPLITS)}
