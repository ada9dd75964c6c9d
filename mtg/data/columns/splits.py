"""Which rows train, validate and test: as given, and otherwise drawn. A split is held as its position in SPLITS."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from mtg.data.columns.column import Column
from mtg.data.columns.targets import OwnTarget, Target, class_codes
from mtg.data.columns.task_column import FEWEST_ROWS
from mtg.data.examples import SPLITS
from mtg.data.labels import rows_by_task
from mtg.errors import InputError

TRAIN, VAL, TEST = range(3)

_SPELLINGS = {
    **dict.fromkeys(("train", "training"), TRAIN),
    **dict.fromkeys(("val", "valid", "validation", "dev"), VAL),
    **dict.fromkeys(("test", "testing"), TEST),
}

# A class with this many rows in every split is in no danger from the swaps.
_PLENTY = 50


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


def names_splits(column: Column) -> bool:
    if column.is_numeric:
        return False
    return len(column.counts) > 1 and all(map(is_split_name, column.counts))


def is_split_name(name: str) -> bool:
    return name.lower() in _SPELLINGS


def read_splits(column: Column) -> np.ndarray:
    labels = [label.lower() for label in column.labels.categories]
    # CelebA's codes. With fewer than all three, 1 might as well mean test or train.
    spellings = {"0": TRAIN, "1": VAL, "2": TEST} if {"0", "1", "2"} <= set(labels) else _SPELLINGS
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
    splits = splits.copy()
    for drawn, (split, fraction) in enumerate(absent.items()):
        middles = sizes[order].cumsum() - sizes[order] / 2
        count = np.clip(np.searchsorted(middles, fraction * sizes.sum()), 1, len(order) - len(absent) + drawn)
        splits[np.isin(groups, order[:count])] = split
        order = order[count:]
    return splits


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


def stratified(
    splits: np.ndarray, groups: np.ndarray, classes: Iterable[np.ndarray], drawn: Sequence[int], seed: int
) -> np.ndarray:
    """Swap groups until each class is in training, then validation, then testing, as far as its rows go.

    A split that lacks no class stays as it is, and so do the splits that were not `drawn`. `classes` gives,
    for each task, every row's class number or NaN.
    """
    order = [TRAIN, *sorted(drawn)]
    members = _rare_members(splits, groups, classes, order)
    if not drawn or members.shape[1] == 0:
        return splits
    placement = _Placement(members, splits, groups)
    random = np.random.default_rng(seed)
    for split in order:
        placement.fill(split, random)
    return placement.split_of[groups]


def _rare_members(
    splits: np.ndarray, groups: np.ndarray, classes: Iterable[np.ndarray], order: Sequence[int]
) -> sparse.csr_array:
    """Which groups hold each class that is not plentiful: groups × classes."""
    rows, columns, width = [np.empty(0, int)], [np.empty(0, int)], 0
    movable = np.isin(splits, order)
    for labels in classes:
        known = np.flatnonzero(movable & ~np.isnan(labels))
        codes = labels[known].astype(np.int64)
        counts = np.bincount(3 * codes + splits[known], minlength=3 * codes.max(initial=0) + 3).reshape(-1, 3)
        rare = counts[:, order].min(axis=1) < _PLENTY
        rows.append(groups[known[rare[codes]]])
        columns.append(width + (rare.cumsum() - 1)[codes[rare[codes]]])
        width += int(rare.sum())
    at = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.ones(len(at[0]), bool), at), shape=(int(groups.max()) + 1, width))


class _Placement:
    """Each group's split, and how many groups hold each class in each split."""

    def __init__(self, members: sparse.csr_array, splits: np.ndarray, groups: np.ndarray) -> None:
        self._by_group, self._by_class = members, members.T.tocsr()
        self.split_of = np.full(members.shape[0], -1)
        self.split_of[groups] = splits
        self._counts = np.stack([self._by_class @ (self.split_of == split).astype(int) for split in range(3)])

    def fill(self, split: int, random: np.random.Generator) -> None:
        """Bring in the classes that `split` lacks, rarest first. An earlier split gives only what it can spare."""
        residents = iter(random.permutation(np.flatnonzero(self.split_of == split)))
        for rare in np.argsort(self._counts.sum(axis=0), kind="stable"):
            if self._counts[split, rare]:
                continue
            holders = random.permutation(_entries(self._by_class, rare))
            comer = next(filter(self._is_spare, holders), None)
            if comer is None:
                comer = next((group for group in holders if self.split_of[group] > split), None)
            if comer is None:
                continue
            # One group leaves for each that comes, which keeps the splits' sizes.
            leaver = next(filter(self._is_spare, residents), None)
            if leaver is not None:
                self._move(leaver, self.split_of[comer])
                self._move(comer, split)

    def _is_spare(self, group: int) -> bool:
        return bool((self._counts[self.split_of[group], _entries(self._by_group, group)] > 1).all())

    def _move(self, group: int, split: int) -> None:
        held = _entries(self._by_group, group)
        self._counts[self.split_of[group], held] -= 1
        self._counts[split, held] += 1
        self.split_of[group] = split


def _entries(matrix: sparse.csr_array, row: int) -> np.ndarray:
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
