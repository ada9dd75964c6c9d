"""How a table's columns become a model's inputs."""

import logging
import re
import shlex
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from mtg.data.columns.column import Column, near_twins, stray_value
from mtg.data.columns.dates import MINUTES_OF_A_DAY, Dates, holds_dates, holds_numeric_dates, read_dates
from mtg.data.labels import checksum
from mtg.data.tabular.calendar import WIDTHS, encoded_part, parts_of
from mtg.errors import InputError
from mtg.files.rules import ReadingRules

log = logging.getLogger(__name__)

MAX_CATEGORIES = 10_000
SUMMER_TIME = 60  # minutes
MOST_DEVIATIONS = 100  # one wild value must not overflow a network in half precision

FeatureKind: TypeAlias = Literal["number", "flag", "date", "category"]
# Plain JSON: "name", "kind", "marks_gaps", and then "categories", or "mean", "std" and the training "range". A date
# also has the "order" of its numbers, its "parts", and if it is in local time the "offsets" of its zones. An
# item of a vector has the column that it is "in", and its "position" "of" so many.
Feature: TypeAlias = dict[str, Any]

_CODE_NAME = re.compile(r"(?i:.[\W_](nbr|no|nr|number|key)$|(^|[\W_])(code|zip|zipcode|postcode|sku|id)$)")
_SENTENCE = re.compile(r"\S+(\s+\S+){3,}")
_FAR_SPANS, _FAR_DEVIATIONS = 2, 20
_MANY_ROWS = 20  # fewer may all be empty by chance


def fit_feature(
    column: Column, kind: FeatureKind | None, train: np.ndarray, rules: ReadingRules
) -> Feature | None:
    """Fit a column's encoding on the training rows. None if it does not vary there."""
    inferred = kind is None
    kind = kind or _infer_kind(column, rules)
    dates = read_dates(column) if kind == "date" else None
    values: np.ndarray | None
    if dates:
        values = dates.local if rules.keeps_local_time else dates.days
    else:
        values = None if kind == "category" else _values(column, {"kind": kind})
    if inferred and kind != "date" and not column.holds_durations(rules):
        _check_not_identifiers(column, values)

    if values is None:
        if inferred and (twins := near_twins(column.labels.categories)):
            log.warning(
                "In column %r, %r and %r count as two categories. If they are one, spell it one way.",
                column.name,
                *twins,
            )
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
    if inferred and kind == "number" and (code := stray_value(known, codes_only=True)) is not None:
        log.warning(
            "In column %r, %.0f lies far from all other values. If it means missing, name it in --data.missing.",
            column.name,
            code,
        )
    std = float(known.std()) if known.min() < known.max() else 0.0
    feature = {
        "name": column.name,
        "kind": kind,
        "marks_gaps": has_missing,
        "mean": float(known.mean()),
        "std": std or 1.0,
        "range": [float(known.min()), float(known.max())],
    }
    if kind == "flag":
        return feature | {"in_words": not column.holds_floats}
    if not dates:
        return feature
    parts = parts_of(known) if rules.encodes_date_parts else []
    feature |= {"order": dates.order, "parts": parts}
    if rules.keeps_local_time:
        feature["offsets"] = np.unique(dates.offsets[~np.isnan(dates.offsets)]).astype(int).tolist()
    return feature


def column_of(feature: Feature) -> str:
    """Name the column of the user's table that a feature comes from."""
    return feature["in" if "in" in feature else "name"]


def home_offset(feature: Feature) -> int | None:
    """Give the minutes by which training's times lay from UTC, if they were all of one place."""
    offsets = feature.get("offsets")
    return offsets[0] if offsets and offsets[-1] - offsets[0] <= SUMMER_TIME else None


def width_of(feature: Feature) -> int:
    """How many of the model's inputs it takes."""
    return (
        len(feature.get("categories", [0]))
        + feature["marks_gaps"]
        + sum(map(WIDTHS.__getitem__, feature.get("parts", ())))
    )


class EncodedRows:
    """Standardised numbers and their missing-value marks, then the one-hot categories.

    Categories are held as codes and spread out a batch at a time, so many of them cost no memory.
    """

    thread_safe = True

    def __init__(self, features: Sequence[Feature], tables: Sequence[pd.DataFrame]) -> None:
        numeric = [feature for feature in features if feature["kind"] != "category"]
        categorical = [feature for feature in features if feature["kind"] == "category"]
        count = sum(map(len, tables))
        self._dense = np.empty((count, sum(map(width_of, numeric))), np.float32)
        self._hot = np.empty((count, len(categorical)), np.int32)
        self.unseen: list[str] = []  # the columns with a category that training did not have
        self.far: dict[str, np.ndarray] = {}  # by column, the rows that lie far outside training
        self.gaps: list[str] = []  # the columns with empty cells that training has not prepared the model for
        self.other_zones: list[str] = []  # the columns of times whose zone is not that of training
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
        if feature["kind"] == "date":
            dates = read_dates(column, feature.get("order"))
            raw = _days(dates, feature)
            self.other_zones += [column.name] * _has_other_zone(dates, feature)
        else:
            raw = _values(column, feature)
        if feature["kind"] == "number" and len(far := _far_rows(feature, raw)):
            self.far[column.name] = far
        is_gap = np.isnan(raw)
        self._note_gaps(feature, is_gap)
        values = (raw - feature["mean"]) / feature["std"]
        self._dense[:, self.width] = np.nan_to_num(values.clip(-MOST_DEVIATIONS, MOST_DEVIATIONS))
        if feature["marks_gaps"]:
            self._dense[:, self.width + 1] = is_gap
        self.width += 1 + feature["marks_gaps"]
        for part in feature.get("parts", ()):
            self._dense[:, self.width : self.width + WIDTHS[part]] = encoded_part(raw, part)
            self.width += WIDTHS[part]

    def _add_categories(self, feature: Feature, column: Column) -> np.ndarray:
        """The input that each row sets to 1, or -1 for none."""
        known = feature["categories"]
        slots, is_gap = column.found_among(known), column.labels.codes < 0
        if (slots[~is_gap] < 0).any():
            self.unseen.append(column.name)
        self._note_gaps(feature, is_gap)
        slots[is_gap] = len(known) if feature["marks_gaps"] else -1
        slots[slots >= 0] += self.width
        self.width += len(known) + feature["marks_gaps"]
        return slots

    def _note_gaps(self, feature: Feature, is_gap: np.ndarray) -> None:
        is_unfilled = len(is_gap) >= _MANY_ROWS and is_gap.all()
        if is_unfilled or (is_gap.any() and not feature["marks_gaps"]):
            self.gaps.append(feature["name"])


def _infer_kind(column: Column, rules: ReadingRules) -> FeatureKind:
    if rules.finds_numeric_dates and holds_numeric_dates(column, rules):
        return "date"
    if column.is_flag:
        return "flag"
    if rules.finds_dates and holds_dates(column, rules):
        return "date"
    return "number" if column.is_quantity(rules) else "category"


def _far_rows(feature: Feature, values: np.ndarray) -> np.ndarray:
    if "range" not in feature:
        return np.flatnonzero(np.abs(values - feature["mean"]) > _FAR_DEVIATIONS * feature["std"])
    low, high = feature["range"]
    reach = _FAR_SPANS * ((high - low) or feature["std"])
    return np.flatnonzero((values < low - reach) | (values > high + reach))


def _values(column: Column, feature: Feature) -> np.ndarray:
    advice = (
        "If it stands for a missing value, add it to --data.missing. "
        "To train on the column as classes, add the column to --data.categorical."
    )
    return column.flags(advice) if feature["kind"] == "flag" else column.numbers(advice)


def _days(dates: Dates, feature: Feature) -> np.ndarray:
    """Give new dates on the clock of training. A time from another place is moved to training's one place."""
    if "offsets" not in feature:
        return dates.days
    home = home_offset(feature)
    from_home = np.nan_to_num(dates.offsets - (np.nan if home is None else home))
    return dates.local - np.where(np.abs(from_home) > SUMMER_TIME, from_home, 0) / MINUTES_OF_A_DAY


def _has_other_zone(dates: Dates, feature: Feature) -> bool:
    """Say whether new dates lack the zone of training's, or have one that those lacked, or one of another place."""
    offsets = dates.offsets[~np.isnan(dates.local)]
    if not feature.get("offsets"):
        return "offsets" in feature and not np.isnan(offsets).all()
    distances = np.abs(np.unique(offsets)[:, None] - feature["offsets"]).min(axis=1)
    return not (distances <= SUMMER_TIME).all()


def _check_not_identifiers(column: Column, values: np.ndarray | None) -> None:
    if column.identifies_rows(values):
        if values is None and column.share_like(_SENTENCE) > 0.5:
            raise InputError(
                f"Column {column.name!r} holds free text, which a table's model cannot read. Add it to "
                f"--data.ignore, or learn from it with --config text --data.text {shlex.quote(column.name)}."
            )
        flag = "--data.categorical" if values is None else "--data.numeric"
        raise InputError(
            f"Column {column.name!r} looks like identifiers, which make no feature. Add it to "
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
    elif values is not None and _are_codes(column.name, values):
        log.warning(
            "%r is read as a quantity, and its values look like codes. If they are, add it to --data.categorical.",
            column.name,
        )


def _are_codes(name: str, values: np.ndarray) -> bool:
    """Whole numbers that repeat, and are named as codes, or are long and scattered with no round figures."""
    if (values[:1000] % 1 > 0).any() or ((values[:1000] < 10_000).any() and not _CODE_NAME.search(name)):
        return False
    known = values[~np.isnan(values)]
    distinct = pd.unique(known)
    if len(distinct) < 3 or len(known) < 3 * len(distinct) or (distinct % 1 > 0).any() or distinct.min() < 0:
        return False
    if _CODE_NAME.search(name):
        return True
    digits = {len(f"{value:.0f}") for value in (distinct.min(), distinct.max())}
    is_scattered = np.ptp(distinct) > 10 * len(distinct) and np.mean(distinct % 10 == 0) < 0.5
    return bool(len(distinct) >= 10 and len(digits) == 1 and 5 <= min(digits) <= 9 and is_scattered)
