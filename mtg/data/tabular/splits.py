"""Which rows train, validate and test. A split is held as its position in SPLITS."""

from collections.abc import Sequence

import numpy as np

from mtg.data.tabular.column import Column
from mtg.errors import InputError

TRAIN, VAL, TEST = range(3)

_SPELLINGS = {
    **dict.fromkeys(("train", "training"), TRAIN),
    **dict.fromkeys(("val", "valid", "validation", "dev"), VAL),
    **dict.fromkeys(("test", "testing"), TEST),
}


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
        own, sizes = np.unique(groups[rows[splits[rows] == TRAIN]], return_counts=True)
        free = random.permutation(np.flatnonzero(split_of[own] < 0))
        kept = int(not (split_of[own] == TRAIN).any())
        for split, fraction in absent.items():
            dealt = sizes[split_of[own] == split].sum()
            count = np.searchsorted(sizes[free].cumsum() - sizes[free] / 2, fraction * sizes.sum() - dealt)
            count = min(max(int(count), int(dealt == 0)), max(len(free) - kept, 0))
            split_of[own[free[:count]]], free = split, free[count:]
        split_of[own[free]] = TRAIN
    return np.where(split_of[groups] < 0, splits, split_of[groups])
