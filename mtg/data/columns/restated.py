"""Finds features that only restate a target, in other units or other words. A model would learn nothing else."""

import logging
import shlex
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mtg.data.columns.column import Column
from mtg.errors import listed

log = logging.getLogger(__name__)

_ROWS = 1000
_MOST_TARGETS = 200
_FEWEST_OTHERS = 15  # rows outside a target's commonest value. With fewer, a feature may agree by chance
_RANK_CORRELATION = 0.9999


def warn_of_restated_targets(table: pd.DataFrame, features: Sequence[str], targets: Sequence[str]) -> None:
    """Warn of each feature that sorts the rows exactly as a target does, or parts them into the same classes."""
    sample = table.iloc[:: len(table) // _ROWS + 1]
    inputs = _values(sample, features)
    ranks = inputs.rank()
    codes = np.column_stack(
        [pd.factorize(inputs[name])[0] for name in features] or [np.empty((len(sample), 0))]
    )
    found: dict[str, str] = {}
    for target, labels in _values(sample, targets[:_MOST_TARGETS]).items():
        known = labels.notna().to_numpy()
        counts = labels.value_counts()
        if counts.sum() - counts.max() < _FEWEST_OTHERS or counts.empty:
            continue
        is_restated = (
            _correlations(ranks.to_numpy()[known], labels.rank().to_numpy()[known]) > _RANK_CORRELATION
        )
        if 5 * len(counts) < counts.sum():  # then the labels are classes, whose names may sort in any way
            for place in np.flatnonzero(codes.max(axis=0) + 1 == len(counts)):
                pairs = set(zip(codes[known, place], labels[known], strict=True))
                is_restated[place] |= len(pairs) == len(counts) == len({code for code, _ in pairs})
        found |= {features[place]: target for place in np.flatnonzero(is_restated).tolist()}
    if found:
        log.warning(
            "Some features only restate a target, so its score will flatter the model: %s. Unless they are known "
            "when you predict, add them to --data.ignore, as in --data.ignore %s",
            listed(f"{feature!r} restates {target!r}" for feature, target in found.items()),
            shlex.quote(",".join(list(found)[:3])),
        )


def _values(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Give numbers as they are, and other cells by their sorted classes. A missing one is NaN."""
    columns = (Column.of(name, [table]) for name in names)
    return pd.DataFrame({column.name: np.where(column.filled, column.keys, np.nan) for column in columns})


def _correlations(ranks: np.ndarray, of_labels: np.ndarray) -> np.ndarray:
    """Give the size of each column's correlation with the labels, over the rows that have both."""
    is_known = ~np.isnan(ranks)
    count = is_known.sum(axis=0).clip(min=1)
    first, second = (np.where(is_known, values, 0) for values in (ranks, of_labels[:, None]))
    first, second = ((values - values.sum(axis=0) / count) * is_known for values in (first, second))
    lengths = np.sqrt(np.square(first).sum(axis=0) * np.square(second).sum(axis=0)).clip(min=1e-12)
    return np.abs((first * second).sum(axis=0)) / lengths * (2 * count > len(ranks))
