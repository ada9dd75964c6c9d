"""Which rows train, validate and test. A split is held as its position in SPLITS."""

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
    return len(column.counts) > 1 and all(label.lower() in _SPELLINGS for label in column.counts)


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
