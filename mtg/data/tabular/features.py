"""How a table's columns become a model's inputs."""

import logging
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from mtg.data.columns.column import Column, days, holds_dates
from mtg.data.labels import checksum
from mtg.errors import InputError

log = logging.getLogger(__name__)

MAX_CATEGORIES = 10_000
MOST_DEVIATIONS = 100  # one wild value must not overflow a network in half precision

FeatureKind: TypeAlias = Literal["number", "flag", "date", "category"]
# Plain JSON: "name", "kind", "marks_gaps", and then "mean" and "std", or "categories".
Feature: TypeAlias = dict[str, Any]


def fit_feature(column: Column, kind: FeatureKind | None, train: np.ndarray, legacy: bool) -> Feature | None:
    """Fit a column's encoding on the training rows. None if it does not vary there."""
    inferred = kind is None
    kind = kind or _infer_kind(column, legacy)
    values = None if kind == "category" else _values(column, kind)
    if inferred and kind != "date":
        _check_not_identifiers(column, values)

    if values is None:
        if inferred and (twins := column.near_twins()):
            log.warning("In column %r, %r and %r count as two categories.", column.name, *twins)
        codes = column.labels.codes[train]
        categories = column.labels.categories[np.unique(codes[codes >= 0])].tolist()
        if len(categories) > MAX_CATEGORIES:
            raise InputError(
                f"Column {column.name!r} has {len(categories):,} categories, and a feature takes up to "
                f"{MAX_CATEGORIES:,}. Merge some, or add it to --data.ignore."
            )
        has_missing = bool((codes < 0).any())
        feature = {"name": column.name, "kind": kind, "marks_gaps": has_missing, "categories": categories}
        return feature if len(categories) + has_missing > 1 else None
    known = values[train][~np.isnan(values[train])]
    has_missing = len(known) < len(train)
    if len(known) == 0 or (known.min() == known.max() and not has_missing):
        return None
    std = float(known.std()) if known.min() < known.max() else 0.0
    return {
        "name": column.name,
        "kind": kind,
        "marks_gaps": has_missing,
        "mean": float(known.mean()),
        "std": std or 1.0,
    }


def width_of(feature: Feature) -> int:
    """How many of the model's inputs it takes."""
    return len(feature.get("categories", [0])) + feature["marks_gaps"]


class EncodedRows:
    """Standardised numbers and their missing-value marks, then the one-hot categories.

    Categories are held as codes and spread out a batch at a time, so many of them cost no memory.
    """

    thread_safe = True

    def __init__(self, features: Sequence[Feature], tables: Sequence[pd.DataFrame]) -> None:
        numeric = [feature for feature in features if feature["kind"] != "category"]
        categorical = [feature for feature in features if feature["kind"] == "category"]
        count = sum(map(len, tables))
        self._dense = np.empty((count, sum(1 + feature["marks_gaps"] for feature in numeric)), np.float32)
        self._hot = np.empty((count, len(categorical)), np.int32)
        self.unseen: list[str] = []  # the columns with a category that training did not have
        self.width = 0
        for feature in numeric:
            self._add_numbers(feature, Column.of(feature["name"], tables))
        for position, feature in enumerate(categorical):
            self._hot[:, position] = self._add_categories(feature, Column.of(feature["name"], tables))

    def checksum(self) -> int:
        return checksum(self._hot, checksum(self._dense))

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        dense, hot = self._dense[rows], self._hot[rows]
        if hot.shape[1] == 0:
            return dense
        batch = np.zeros((len(dense), self.width), np.float32)
        batch[:, : dense.shape[1]] = dense
        batch[np.nonzero(hot >= 0)[0], hot[hot >= 0]] = 1
        return batch

    def _add_numbers(self, feature: Feature, column: Column) -> None:
        values = (_values(column, feature["kind"]) - feature["mean"]) / feature["std"]
        self._dense[:, self.width] = np.nan_to_num(values.clip(-MOST_DEVIATIONS, MOST_DEVIATIONS))
        if feature["marks_gaps"]:
            self._dense[:, self.width + 1] = np.isnan(values)
        self.width += 1 + feature["marks_gaps"]

    def _add_categories(self, feature: Feature, column: Column) -> np.ndarray:
        """The input that each row sets to 1, or -1 for none."""
        known = feature["categories"]
        found = pd.Index(known, dtype=object).get_indexer(column.labels.categories)
        if (found < 0).any():
            self.unseen.append(column.name)
        slots = np.append(found, len(known) if feature["marks_gaps"] else -1)
        slots[slots >= 0] += self.width
        self.width += len(known) + feature["marks_gaps"]
        return slots[column.labels.codes]


def _infer_kind(column: Column, legacy: bool) -> FeatureKind:
    if column.is_flag:
        return "flag"
    if not legacy and holds_dates(column):
        return "date"
    return "number" if column.is_quantity(legacy) else "category"


def _values(column: Column, kind: FeatureKind) -> np.ndarray:
    if kind == "date":
        return days(column)
    advice = "To train on the column as classes, add it to --data.categorical."
    return column.flags(advice) if kind == "flag" else column.numbers(advice)


def _check_not_identifiers(column: Column, values: np.ndarray | None) -> None:
    if column.identifies_rows(values):
        flag = "--data.categorical" if values is None else "--data.numeric"
        raise InputError(
            f"Column {column.name!r} looks like identifiers or free text, which make no feature. Add it to "
            f"--data.ignore, or to {flag} to use it all the same."
        )
    if values is None:
        doubtful = len(column.counts) > max(20, sum(column.counts.values()) / 20)
    else:
        doubtful = (
            len(values) > 20 and (values == values.round()).all() and len(pd.unique(values)) == len(values)
        )
    if doubtful:
        log.warning(
            "Values of %r hardly repeat. If they are identifiers, add it to --data.ignore.", column.name
        )
