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
from mtg.data.columns.dates import read_order
from mtg.data.columns.targets import OwnTarget, Target, class_codes
from mtg.data.columns.task_column import FEWEST_ROWS
from mtg.data.examples import SPLITS, TEST, TRAIN, VAL
from mtg.data.labels import rows_by_task
from mtg.errors import InputError, listed
from mtg.files.rules import ReadingRules

log = logging.getLogger(__name__)

SPELLINGS = {
    **dict.fromkeys(("train", "training"), TRAIN),
    **dict.fromkeys(("val", "valid", "validation", "dev", "crossval"), VAL),
    **dict.fromkeys(("test", "testing"), TEST),
}

# A class with this many rows in every split is in no danger from the swaps that stratify.
_PLENTY = 50


@dataclass(frozen=True)
class Splitting:
    """Gives each row of a source's tables a split, as its position in `SPLITS`, and a group.

    `same_input` numbers the rows so that those with one input share a number. A draw keeps them together.
    """

    tables: Mapping[int, pd.DataFrame]
    split_column: str | None
    group_column: str | None
    time_column: str | None
    fractions: dict[int, float]
    seed: int
    stratify: bool
    rules: ReadingRules
    same_input: np.ndarray | None = None

    @cached_property
    def given(self) -> np.ndarray:
        """Each row's split before any draw."""
        if self.split_column:
            return read_splits(self._column(self.split_column))
        return np.repeat(list(self.tables), list(map(len, self.tables.values())))

    @cached_property
    def drawn(self) -> list[int]:
        """The splits that are not given, and so must be drawn."""
        return [split for split in (VAL, TEST) if not (self.given == split).any()]

    def of_shared_rows(self, targets: Sequence[Target]) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's split and group, where all tasks share the rows."""
        groups = self._groups()
        if self.time_column:
            return self._by_time(self._times(self.time_column, groups), self.given), groups
        splits = draw_absent(self.given, groups, self.fractions, self.seed)
        # A task of numbers has one class here: the rows that have a label.
        classes = (
            one.labels * 0 if one.task.handler.label_type == "number" else one.labels for one in targets
        )
        return self._stratified(splits, groups, classes), groups

    def of_own_rows(
        self, targets: Sequence[OwnTarget], codes: np.ndarray, values: Sequence[str]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's split and group, where `codes` says which of the task column's `values` it has."""
        groups = self._groups()
        labelled = np.zeros(len(codes), bool)
        for one in targets:
            labelled[one.rows] |= len(one.rows) >= FEWEST_ROWS
        by_value = rows_by_task(np.where(labelled, codes, -1), len(values))
        if self.time_column:
            tasks = dict(zip(values, by_value, strict=True))
            return self._by_time_within(tasks, self._times(self.time_column, groups), groups), groups
        splits = draw_within_tasks(self.given, groups, by_value, self.fractions, self.seed)
        return self._stratified(splits, groups, class_codes(targets, len(codes))), groups

    def report_copies(self, things: str, setting: str = "", inputs: np.ndarray | None = None) -> None:
        """Log how many rows are copies, and warn if the given splits part them. `things` is the rows' noun.

        `inputs` numbers the rows' files, where several rows may name one.
        """
        copies = self.same_input
        if copies is None:
            return
        if self.drawn:
            count = f"{(len(copies) if inputs is None else inputs.max() + 1) - copies.max() - 1:,}"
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
        return alike if named is None else _merge_groups(named, alike)

    def _stratified(
        self, splits: np.ndarray, groups: np.ndarray, classes: Iterable[np.ndarray]
    ) -> np.ndarray:
        if not (self.stratify and self.drawn):
            return splits
        return _swap_in_rare_classes(splits, groups, classes, [TRAIN, *self.drawn], self.seed)

    def _times(self, name: str, groups: np.ndarray) -> np.ndarray:
        """Return the last time of each row's group."""
        column = self._column(name)
        column.refuse(
            ~column.filled,
            "gives no time. Fill it in or remove the row, since data.time_column decides its split.",
        )
        times = read_order(column, self.rules)
        if not self.drawn:
            log.warning("All three splits are given, so data.time_column has no effect.")
        return pd.Series(times).groupby(groups).transform("max").to_numpy()

    def _by_time(self, times: np.ndarray, given: np.ndarray) -> np.ndarray:
        splits = self._cut_latest(times, given)
        if splits is None:
            raise InputError(
                f"The training rows have too few distinct times in {self.time_column!r} to split by. Check "
                "data.time_column, and any data.group_column: a group counts at its last time."
            )
        cells = self._column(str(self.time_column)).texts.to_numpy()
        for split in self.drawn:
            rows = np.flatnonzero(splits == split)
            first = cells[rows[times[rows].argmin()]]
            last = cells[rows[times[rows].argmax()]]
            log.info("The %s rows run from %s to %s.", "test" if split == TEST else "validation", first, last)
        return splits

    def _by_time_within(
        self, tasks: Mapping[str, np.ndarray], times: np.ndarray, groups: np.ndarray
    ) -> np.ndarray:
        """All tasks are cut at the same times, so that none learns of the period in which another is tested."""
        splits = self._by_time(times, self.given)
        if groups.max() + 1 < len(groups):  # a task's own cut might part a group
            return splits
        recut = []
        for name, rows in tasks.items():
            counts = np.bincount(splits[rows], minlength=len(SPLITS))
            is_short = counts[TRAIN] < 2 or not counts[self.drawn].all()
            cut = self._cut_latest(times[rows], self.given[rows]) if is_short and len(rows) else None
            if cut is not None:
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

    def _cut_latest(self, times: np.ndarray, given: np.ndarray) -> np.ndarray | None:
        """The latest training rows test, and those before them validate. Rows of one time stay together."""
        rows = np.flatnonzero(given == TRAIN)
        _, moments, sizes = np.unique(-times[rows], return_inverse=True, return_counts=True)
        if len(sizes) <= len(self.drawn):
            return None
        splits = given.copy()
        fractions = {split: self.fractions[split] for split in reversed(self.drawn)}
        splits[rows] = _deal_groups(sizes, fractions)[moments]
        return splits


def rows_by_split(splits: np.ndarray) -> dict[str, np.ndarray]:
    """Return the rows of each split, by the split's name."""
    return {name: np.flatnonzero(splits == code) for code, name in enumerate(SPLITS)}


def names_splits(column: Column) -> bool:
    """Tell whether a column holds the names of several splits, and nothing else."""
    if column.is_numeric:
        return False
    return len(column.counts) > 1 and all(map(is_split_name, column.counts))


def is_split_name(name: str) -> bool:
    """Tell whether a word, in any case, is the name of a split."""
    return name.lower() in SPELLINGS


def split_named(name: str) -> int:
    """Return the position in `SPLITS` of the split that a word names."""
    return SPELLINGS[name.lower()]


def read_splits(column: Column) -> np.ndarray:
    """Read each row's split from a column, and refuse a cell that names none."""
    labels = [label.lower() for label in column.labels.categories]
    # CelebA's codes. With fewer than all three, 1 might as well mean test or train.
    spellings = {"0": TRAIN, "1": VAL, "2": TEST} if {"0", "1", "2"} <= set(labels) else SPELLINGS
    splits = np.array([spellings.get(label, -1) for label in labels] + [-1])[column.labels.codes]
    column.refuse(splits < 0, "names no split. Write train, val or test.")
    return splits


def read_groups(column: Column, splits: np.ndarray) -> np.ndarray:
    """Read a number for each row's group. No group may lie in two of the given splits."""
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
    split_of[order] = _deal_groups(sizes[order], absent)
    return np.where(split_of[groups] < 0, splits, split_of[groups])


def _deal_groups(sizes: np.ndarray, fractions: Mapping[int, float]) -> np.ndarray:
    """Give a split to groups of these sizes: each in turn takes its share from the front, and the rest train."""
    splits = np.full(len(sizes), TRAIN)
    start = 0
    for drawn, (split, fraction) in enumerate(fractions.items()):
        left = sizes[start:]
        count = np.searchsorted(left.cumsum() - left / 2, fraction * sizes.sum())
        count = np.clip(count, 1, len(left) - len(fractions) + drawn)
        splits[start : start + count] = split
        start += int(count)
    return splits


def _merge_groups(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the rows so that those that are linked through either numbering share a number."""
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
    """Fill each split that has no rows with whole training groups, to about its fraction of each task's rows.

    A group may span tasks, and lies in one split for all of them. So the smallest tasks draw first, and the
    larger ones make up for what they were dealt.
    """
    absent = {split: fraction for split, fraction in sorted(fractions.items()) if not (splits == split).any()}
    random = np.random.default_rng(seed)
    split_of = np.full(int(groups.max()) + 1, -1)
    for rows in sorted(tasks, key=len):
        task_groups, sizes = np.unique(groups[rows[splits[rows] == TRAIN]], return_counts=True)
        free = random.permutation(np.flatnonzero(split_of[task_groups] < 0))
        kept_to_train = 0 if (split_of[task_groups] == TRAIN).any() else 1
        for split, fraction in absent.items():
            dealt = sizes[split_of[task_groups] == split].sum()
            count = np.searchsorted(sizes[free].cumsum() - sizes[free] / 2, fraction * sizes.sum() - dealt)
            fewest = 0 if dealt else 1
            most = max(len(free) - kept_to_train, 0)
            count = min(max(int(count), fewest), most)
            split_of[task_groups[free[:count]]] = split
            free = free[count:]
        split_of[task_groups[free]] = TRAIN
    return np.where(split_of[groups] < 0, splits, split_of[groups])


def _swap_in_rare_classes(
    splits: np.ndarray, groups: np.ndarray, classes: Iterable[np.ndarray], order: Sequence[int], seed: int
) -> np.ndarray:
    """Swap groups until each class is in training, then validation, then testing, as far as its rows go.

    A split that lacks no class stays as it is, and so do those that are not in `order`. `classes` gives,
    for each task, every row's class number or NaN.
    """
    members = _rare_members(splits, groups, classes, order)
    if members.shape[1] == 0:
        return splits
    placement = _Placement(members, splits, groups)
    random = np.random.default_rng(seed)
    for split in order:
        placement.fill(split, random)
    return placement.split_of[groups]


def _rare_members(
    splits: np.ndarray, groups: np.ndarray, classes: Iterable[np.ndarray], order: Sequence[int]
) -> sparse.csr_array:
    """Mark which groups hold each class that is not plentiful, in a matrix of groups × rare classes."""
    rows = [np.empty(0, int)]
    columns = [np.empty(0, int)]
    width = 0
    movable = np.isin(splits, order)
    for labels in classes:
        known = np.flatnonzero(movable & ~np.isnan(labels))
        codes = labels[known].astype(np.int64)
        counts = np.bincount(3 * codes + splits[known], minlength=3 * codes.max(initial=0) + 3).reshape(-1, 3)
        is_rare = counts[:, order].min(axis=1) < _PLENTY
        column_of_class = width + is_rare.cumsum() - 1
        rows.append(groups[known[is_rare[codes]]])
        columns.append(column_of_class[codes[is_rare[codes]]])
        width += int(is_rare.sum())
    places = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array((np.ones(len(places[0]), bool), places), shape=(int(groups.max()) + 1, width))


class _Placement:
    """Tracks each group's split, and how many groups hold each rare class in each split."""

    def __init__(self, members: sparse.csr_array, splits: np.ndarray, groups: np.ndarray) -> None:
        self._by_group = members
        self._by_class = members.T.tocsr()
        self.split_of = np.full(members.shape[0], -1)
        self.split_of[groups] = splits
        self._counts = np.stack([self._by_class @ (self.split_of == split).astype(int) for split in range(3)])

    def fill(self, split: int, random: np.random.Generator) -> None:
        """Bring in the classes that `split` lacks, rarest first. An earlier split gives only what it can spare."""
        in_split = iter(random.permutation(np.flatnonzero(self.split_of == split)))
        for rare in np.argsort(self._counts.sum(axis=0), kind="stable"):
            if self._counts[split, rare]:
                continue
            holders = random.permutation(_nonzero_columns(self._by_class, rare))
            incoming = next(filter(self._is_spare, holders), None)
            if incoming is None:
                incoming = next((group for group in holders if self.split_of[group] > split), None)
            if incoming is None:
                continue
            # One group leaves for each that comes, which keeps the splits' sizes.
            outgoing = next(filter(self._is_spare, in_split), None)
            if outgoing is not None:
                self._move(outgoing, self.split_of[incoming])
                self._move(incoming, split)

    def _is_spare(self, group: int) -> bool:
        return bool((self._counts[self.split_of[group], _nonzero_columns(self._by_group, group)] > 1).all())

    def _move(self, group: int, split: int) -> None:
        held = _nonzero_columns(self._by_group, group)
        self._counts[self.split_of[group], held] -= 1
        self._counts[split, held] += 1
        self.split_of[group] = split


def _nonzero_columns(matrix: sparse.csr_array, row: int) -> np.ndarray:
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
