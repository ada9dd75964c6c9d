"""Swaps that give each split an example of every rare class."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse

# A class with this many rows in every split is in no danger from the swaps.
_PLENTY = 50


def stratified(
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
