"""Rows that are copies of each other. In two splits, they would let a model be tested on what it has learned."""

import hashlib
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mtg.data.columns.column import Column
from mtg.data.examples import Rows

_FEWEST_DISTINCT = 20
_ROWS_SAMPLED = 20_000
_HARDLY_EVER = 1e-8
_AT_ONCE = 256
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def find_copies(
    features: Sequence[Column], targets: Sequence[Column], counts_variety: bool = False
) -> np.ndarray | None:
    """A number for each row, which its copies share. None if there are no copies.

    Rows with equal features may also just coincide, where the features are few and coarse. They are copies if two of
    three signs hold: far more are equal than chance explains, their labels are equal too, and features are fine.
    With `counts_variety`, features of any kind are fine if two rows hardly ever agree in all, as with a sequence.
    """
    if not features:
        return None
    kinds, distinct = pd.factorize(_hashes(features))
    if not _FEWEST_DISTINCT <= len(distinct) < len(kinds):
        return None
    sizes = np.bincount(kinds)
    is_default = sizes[kinds] > len(kinds) / 10  # such as a row of zeros
    rows = np.flatnonzero(~is_default)
    if not (equal_pairs := _pairs(kinds[rows])):
        return None
    sample = np.unique(np.random.default_rng(0).choice(rows, _ROWS_SAMPLED))
    sampled = [column.part(sample, column.name) for column in features]
    labels = _hashes(targets)[rows]
    by_chance = _share_equal(labels)
    agreeing = _pairs(labels * _MIXER + kinds[rows].astype(np.uint64)) / equal_pairs
    coinciding = np.prod([_share_equal(column.keys) for column in sampled])
    signs = (
        equal_pairs / math.comb(len(rows), 2) > 4 * coinciding,
        agreeing - by_chance > 0.8 * (1 - by_chance),
        sum(map(_fineness, sampled)) >= 2 or (counts_variety and coinciding < _HARDLY_EVER),
    )
    if sum(signs) < 2:
        return None
    return _numbered(kinds, is_default)


def find_equal_inputs(inputs: Rows, count: int) -> np.ndarray | None:
    """Do what `find_copies` does for decoded files, such as images, which never just coincide."""
    batches = (
        np.asarray(inputs[np.arange(start, min(start + _AT_ONCE, count))])
        for start in range(0, count, _AT_ONCE)
    )
    digests = [
        hashlib.sha1(np.ascontiguousarray(one).data, usedforsecurity=False).digest()
        for batch in batches
        for one in batch
    ]
    kinds, distinct = pd.factorize(np.array(digests, object))
    is_default = np.bincount(kinds)[kinds] > count / 10  # such as a picture that stands for a missing one
    numbers = _numbered(kinds, is_default)
    return numbers if len(distinct) >= _FEWEST_DISTINCT and numbers.max() + 1 < count else None


def _numbered(kinds: np.ndarray, is_default: np.ndarray) -> np.ndarray:
    return pd.factorize(np.where(is_default, kinds.max() + 1 + np.arange(len(kinds)), kinds))[0]


def _hashes(columns: Sequence[Column]) -> np.ndarray:
    hashes = pd.util.hash_array(columns[0].keys)
    for column in columns[1:]:
        hashes = hashes * _MIXER + pd.util.hash_array(column.keys)
    return hashes


def _pairs(values: np.ndarray) -> float:
    """How many pairs of them are equal."""
    sizes = np.bincount(pd.factorize(values)[0]).astype(float)
    return float((sizes * (sizes - 1)).sum() / 2)


def _share_equal(values: np.ndarray) -> float:
    return _pairs(values) / max(math.comb(len(values), 2), 1)


def _fineness(column: Column) -> int:
    """1 for a column of many decimal numbers, and 2 if most have over two places."""
    if not column.holds_floats:
        return 0
    values = pd.unique(column.keys)
    if len(values) < _FEWEST_DISTINCT:
        return 0
    return sum(bool(np.mean(values != values.round(places)) > 0.5) for places in (0, 2))
