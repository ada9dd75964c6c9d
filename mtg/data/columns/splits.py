"""Which rows train, validate and test: as given, and otherwise drawn. A split is held as its position in SPLITS."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mtg.data.columns.column import Column
from mtg.data.columns.dates import holds_dates, read_dates
from mtg.data.columns.rare_classes import stratified
from mtg.data.columns.targets import OwnTarget, Target, class_codes
from mtg.data.columns.task_column import FEWEST_ROWS
from mtg.data.examples import SPLITS
from mtg.data.labels import rows_by_task
from mtg.errors import InputError, listed

log = logging.getLogger(__name__)

TRAIN, VAL, TEST = range(3)

SPELLINGS = {
    **dict.fromkeys(("train", "training"), TRAIN),
    **dict.fromkeys(("val", "valid", "validation", "dev", "crossval"), VAL),
    **dict.fromkeys(("test", "testing"), TEST),
}


@dataclass(frozen=True)
class Splitting:
    """Its methods give each row's split, as its position in `SPLITS`, and its group.

    `same_input` numbers the rows so that those with one input share a number. A draw keeps them together.
    """

    tables: Mapping[int, pd.DataFrame]
    split_column: str | None
    group_column: str | None
    time_column: str | None
    fractions: dict[int, float]
    seed: int
    stratify: bool
    same_input: np.ndarray | None = None

    @cached_property
    def given(self) -> np.ndarray:
        """Each row's split before any draw."""
        if self.split_column:
            return read_splits(self._column(self.split_column))
        return np.repeat(list(self.tables), list(map(len, self.tables.values())))

    @cached_property
    def drawn(self) -> list[int]:
        return [split for split in (VAL, TEST) if not (self.given == split).any()]

    def of_shared_rows(self, targets: Sequence[Target]) -> tuple[np.ndarray, np.ndarray]:
        groups = self._groups()
        if self.time_column:
            return self._by_time(self._times(self.time_column, groups), self.given), groups
        splits = draw_absent(self.given, groups, self.fractions, self.seed)
        # A task of numbers has one class here: the rows that have a label.
        classes = (one.labels * (one.task.handler.label_type != "number") for one in targets)
        return self._stratified(splits, groups, classes), groups

    def of_own_rows(
        self, targets: Sequence[OwnTarget], codes: np.ndarray, values: Sequence[str]
    ) -> tuple[np.ndarray, np.ndarray]:
        """`codes` says which of the task column's `values` each row has."""
        groups, labelled = self._groups(), np.zeros(len(codes), bool)
        for one in targets:
            labelled[one.rows] |= len(one.rows) >= FEWEST_ROWS
        by_value = rows_by_task(np.where(labelled, codes, -1), len(values))
        if self.time_column:
            tasks = dict(zip(values, by_value, strict=True))
            return self._by_time_within(tasks, self._times(self.time_column, groups), groups), groups
        splits = draw_within_tasks(self.given, groups, by_value, self.fractions, self.seed)
        return self._stratified(splits, groups, class_codes(targets, len(codes))), groups

    def report_copies(self, things: str, setting: str = "") -> None:
        """Of the rows that `same_input` joins, which are copies of these things."""
        if (copies := self.same_input) is None:
            return
        if self.drawn:
            count = f"{len(copies) - copies.max() - 1:,}"
            log.info(
                "Some %s are copies (%s). Each stays in the split of its original.%s", things, count, setting
            )
        is_trained = np.isin(copies, copies[self.given == TRAIN])
        leaks = {split: int((is_trained & (self.given == split)).sum()) for split in (VAL, TEST)}
        if any(leaks.values()):
            log.warning(
                "The given splits leak: %d test rows and %d validation rows are copies of training %s. Remove "
                "them, or let mtg draw the splits.",
                leaks[TEST],
                leaks[VAL],
                things,
            )

    def _column(self, name: str) -> Column:
        return Column.of(name, self.tables.values())

    def _groups(self) -> np.ndarray:
        named = read_groups(self._column(self.group_column), self.given) if self.group_column else None
        if self.same_input is None:
            return np.arange(len(self.given)) if named is None else named
        # One input may be given in several splits.
        alike = np.unique(len(SPLITS) * self.same_input + self.given, return_inverse=True)[1]
        return alike if named is None else _joined(named, alike)

    def _stratified(
        self, splits: np.ndarray, groups: np.ndarray, classes: Iterable[np.ndarray]
    ) -> np.ndarray:
        if not (self.stratify and self.drawn):
            return splits
        return stratified(splits, groups, classes, [TRAIN, *self.drawn], self.seed)

    def _times(self, name: str, groups: np.ndarray) -> np.ndarray:
        """For each row, the last time of its group."""
        column = self._column(name)
        column.refuse(
            ~column.filled,
            "gives no time. Fill it in or remove the row, since data.time_column decides its split.",
        )
        times = column.numbers() if column.is_numeric and not holds_dates(column) else read_dates(column).days
        if not self.drawn:
            log.warning("All three splits are given, so data.time_column has no effect.")
        return pd.Series(times).groupby(groups).transform("max").to_numpy()

    def _by_time(self, times: np.ndarray, given: np.ndarray) -> np.ndarray:
        splits = self._latest(times, given)
        if splits is None:
            raise InputError(
                f"The training rows have too few distinct times in {self.time_column!r} to split by. Check "
                "data.time_column, and any data.group_column: a group counts at its last time."
            )
        cells = self._column(str(self.time_column)).texts.to_numpy()
        for split in self.drawn:
            rows = np.flatnonzero(splits == split)
            first, last = cells[rows[times[rows].argmin()]], cells[rows[times[rows].argmax()]]
            log.info("The %s rows run from %s to %s.", "test" if split == TEST else "validation", first, last)
        return splits

    def _by_time_within(
        self, tasks: Mapping[str, np.ndarray], times: np.ndarray, groups: np.ndarray
    ) -> np.ndarray:
        """All tasks are cut at the same times, so that none learns of the period in which another is tested."""
        splits, recut = self._by_time(times, self.given), []
        if groups.max() + 1 < len(groups):  # a task's own cut might part a group
            return splits
        for name, rows in tasks.items():
            counts = np.bincount(splits[rows], minlength=len(SPLITS))
            is_short = counts[TRAIN] < 2 or not counts[self.drawn].all()
            if is_short and len(rows) and (cut := self._latest(times[rows], self.given[rows])) is not None:
                splits[rows] = cut
                recut.append(repr(name))
        if recut:
            log.warning(
                "Some tasks (%d) have no rows in one of the periods of %r, so their own latest rows validate and "
                "test. Their scores may profit from other tasks' later rows: %s",
                len(recut),
                self.time_column,
                listed(recut),
            )
        return splits

    def _latest(self, times: np.ndarray, given: np.ndarray) -> np.ndarray | None:
        """The latest training rows test, and those before them validate. Rows of one time stay together."""
        rows = np.flatnonzero(given == TRAIN)
        _, moments, sizes = np.unique(-times[rows], return_inverse=True, return_counts=True)
        if len(sizes) <= len(self.drawn):
            return None
        splits = given.copy()
        fractions = {split: self.fractions[split] for split in reversed(self.drawn)}
        splits[rows] = _dealt(sizes, fractions)[moments]
        return splits


def rows_by_split(splits: np.ndarray) -> dict[str, np.ndarray]:
    return {name: np.flatnonzero(splits == code) for code, name in enumerate(SPLITS)}


def names_splits(column: Column) -> bool:
    if column.is_numeric:
        return False
    return len(column.counts) > 1 and all(map(is_split_name, column.counts))


def is_split_name(name: str) -> bool:
    return name.lower() in SPELLINGS


def split_named(name: str) -> int:
    return SPELLINGS[name.lower()]


def read_splits(column: Column) -> np.ndarray:
    labels = [label.lower() for label in column.labels.categories]
    # CelebA's codes. With fewer than all three, 1 might as well mean test or train.
    spellings = {"0": TRAIN, "1": VAL, "2": TEST} if {"0", "1", "2"} <= set(labels) else SPELLINGS
    splits = np.array([spellings.get(label, -1) for label in labels] + [-1])[column.labels.codes]
    column.refuse(splits < 0, "names no split. Write train, val or test.")
    return splits


def read_groups(column: Column, splits: np.ndarray) -> np.ndarray:
    """A number for each row's group. No group may lie in two of the given splits."""
    groups = column.labels.codes
    column.refuse(groups < 0, "names no group. Fill it in, since data.group_column decides its split.")
    first_rows = np.unique(groups, return_index=True)[1]
    column.refuse(
        splits != splits[first_rows][groups],
        "is also in another split. Keep each group in one split, or unset data.group_column.",
    )
    return groups


def draw_absent(splits: np.ndarray, groups: np.ndarray, fractions: dict[int, float], seed: int) -> np.ndarray:
    """Fill each split that has no rows with whole training groups, to about its fraction of those rows."""
    absent = {split: fraction for split, fraction in fractions.items() if not (splits == split).any()}
    sizes = np.bincount(groups[splits == TRAIN])
    order = np.random.default_rng(seed).permutation(np.flatnonzero(sizes))
    if absent and len(order) <= len(absent):
        raise InputError(
            f"The training rows form {len(order)} groups, too few to draw the other splits from. "
            "Add data, or check data.group_column and data.split_column."
        )
    split_of = np.full(int(groups.max()) + 1, -1)
    split_of[order] = _dealt(sizes[order], absent)
    return np.where(split_of[groups] < 0, splits, split_of[groups])


def _dealt(sizes: np.ndarray, fractions: Mapping[int, float]) -> np.ndarray:
    """The splits of groups of these sizes: each split in turn takes its share from the front, and the rest train."""
    splits, start = np.full(len(sizes), TRAIN), 0
    for drawn, (split, fraction) in enumerate(fractions.items()):
        left = sizes[start:]
        count = np.searchsorted(left.cumsum() - left / 2, fraction * sizes.sum())
        count = np.clip(count, 1, len(left) - len(fractions) + drawn)
        splits[start : start + count] = split
        start += int(count)
    return splits


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A number for each row, shared by those that are linked through either numbering."""
    offset = int(first.max()) + 1
    size = offset + int(second.max()) + 1
    links = sparse.coo_array((np.ones(len(first), bool), (first, offset + second)), shape=(size, size))
    return connected_components(links, directed=False)[1][first]


def draw_within_tasks(
    splits: np.ndarray,
    groups: np.ndarray,
    tasks: Sequence[np.ndarray],
    fractions: dict[int, float],
    seed: int,
) -> np.ndarray:
    """Like `draw_absent`, to about those fractions of each task's rows.

    A group may span tasks, and lies in one split for all of them. So the smallest tasks draw first, and the
    larger ones make up for what they were dealt.
    """
    absent = {split: fraction for split, fraction in sorted(fractions.items()) if not (splits == split).any()}
    random, split_of = np.random.default_rng(seed), np.full(int(groups.max()) + 1, -1)
    for rows in sorted(tasks, key=len):
        task_groups, sizes = np.unique(groups[rows[splits[rows] == TRAIN]], return_counts=True)
        free = random.permutation(np.flatnonzero(split_of[task_groups] < 0))
        kept = int(not (split_of[task_groups] == TRAIN).any())
        for split, fraction in absent.items():
            dealt = sizes[split_of[task_groups] == split].sum()
            count = np.searchsorted(sizes[free].cumsum() - sizes[free] / 2, fraction * sizes.sum() - dealt)
            count = min(max(int(count), int(dealt == 0)), max(len(free) - kept, 0))
            split_of[task_groups[free[:count]]], free = split, free[count:]
        split_of[task_groups[free]] = TRAIN
    return np.where(split_of[groups] < 0, splits, split_of[groups])
