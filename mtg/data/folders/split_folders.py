"""Folders that name splits, at whatever depth they lie."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtg.data.columns.splits import TEST, TRAIN, is_split_name, split_named
from mtg.errors import listed

log = logging.getLogger(__name__)


class Placed(NamedTuple):
    """A file's split folder, or "" for none, and its other folders. A stray lies beside split folders."""

    split: str
    folders: list[str]
    is_stray: bool = False


def place_files(paths: Sequence[list[str]]) -> list[Placed]:
    """From each file's folders. One that is named like a split may be a class: the train, or valid beside invalid.

    >>> placed = place_files([["a", "train", "car"], ["a", "Test", "car"], ["b", "train"], ["b", "car"]])
    >>> [place.split for place in placed]
    ['train', 'test', '', '']
    """
    children = defaultdict(set)
    for folders in set(map(tuple, paths)):
        for depth, name in enumerate(folders):
            children[folders[:depth]].add(name)
    parents = {parent for parent, names in children.items() if _are_splits(names)}

    def placed(folders: list[str]) -> Placed:
        depths = [depth for depth in range(len(folders)) if tuple(folders[:depth]) in parents]
        if not depths:
            return Placed("", folders)
        depth = max(
            depths, key=lambda depth: len(children[tuple(folders[:depth])]) > 1
        )  # a lone one says less
        name, others = folders[depth], folders[:depth] + folders[depth + 1 :]
        return Placed(name.lower(), others) if is_split_name(name) else Placed("", folders, True)

    return list(map(placed, paths))


def _are_splits(siblings: set[str]) -> bool:
    splits = [split_named(name) for name in siblings if is_split_name(name)]
    return len(splits) == len(siblings) or (TRAIN in splits and len(set(splits)) > 1)


def by_folder(names: Sequence[str]) -> str:
    """These files' folders, for a message."""
    counts = Counter(name.rpartition("/")[0] or "." for name in names)
    return listed(f"{folder}/ ({count:,})" for folder, count in sorted(counts.items()))


def scored_split(splits: np.ndarray, root: Path) -> np.ndarray:
    """Which files `test` scores, of a folder that may hold several splits: those of the last."""
    if splits.min() < splits.max():
        log.warning(
            "%s holds several splits. Only its %s files are scored.",
            root,
            "test" if TEST in splits else "validation",
        )
    return splits == splits.max()


def cut_by_splits(
    table: pd.DataFrame, files: Sequence[str], splits: np.ndarray
) -> tuple[dict[int, pd.DataFrame], list[str]]:
    """A table for each split that has rows, and the rows' files in that order."""
    tables = {split: table[splits == split] for split in np.unique(splits).tolist()}
    return tables, [files[row] for row in splits.argsort(kind="stable")]
