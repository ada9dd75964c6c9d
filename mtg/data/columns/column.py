"""One column of a user's table, and the ways to read it."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from mtg.data.columns.durations import names_its_unit, seconds_in
from mtg.errors import InputError
from mtg.files import cells
from mtg.files.rules import ReadingRules

TRUTH = {"yes": 1.0, "true": 1.0, "1": 1.0, "no": 0.0, "false": 0.0, "0": 0.0, "-1": 0.0}
LARGEST = 1e30

# Amounts such as 12% or $5 count, so that they are reported and not taken for classes.
_LOOKS_NUMERIC = re.compile(r"[+\-−]?[$€£]?\s?[+\-−]?[.,]?\d[\d.,'’\s]*([eE][+-]?\d+)?[%$€£]?")
# Limits such as <0.5, and numbers with a unit, an error or a footnote mark.
_LIMIT = re.compile(r"(<=?|>=?|[≤≥~≈])\s?[+\-−]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")
_DECORATED = re.compile(
    r"([^\w\s]{1,2}\s?|[A-Za-z]{1,3}[.$]?\s|R\$)?[+\-−]?[.,]?\d[\d.,]*(?![\d.,]|\s?[-–/:]\s?\d).{0,12}"
)
_CODE = re.compile(r"0\d|[+-]?\d{16,}$")
_IDENTIFIER_NAME = re.compile(
    r"(?i:(^|[\W_])(id|uuid)$|^id[\W_]|^(index|row|unnamed: \d+|\(column \d+\))$)|[a-z]I[dD]$"
)
_FEW = 20

# Numbers such as -999 and 99, which often stand for a missing value.
_NINES = frozenset(sign * (10.0**digits - 1) for sign in (-1, 1) for digits in range(2, 10))
# A value is a stray if it lies this many spans from the others, and there are this many others.
_FAR_SPANS = 5
_FAR_SPANS_OF_NINES = 0.5
_FEWEST_OTHERS = 20


class Column:
    """Holds the cells under one name, in one table or in several that follow each other."""

    def __init__(self, name: str, parts: Sequence[pd.Series]) -> None:
        self.name = name
        self.header = str(parts[0].name)
        self._parts = parts
        self.declared_classes = isinstance(parts[0].dtype, pd.CategoricalDtype)
        self.holds_floats = all(map(cells.holds_floats, parts))
        self.decimal = parts[0].attrs.get("decimal") or "."

    @classmethod
    def of(cls, name: str, tables: Iterable[pd.DataFrame]) -> "Column":
        """Take the column of this name from each of the tables."""
        return cls(name, [table[name] for table in tables])

    def part(self, rows: np.ndarray, name: str) -> "Column":
        """Return a column of only these rows, which must be in rising order."""
        starts = np.cumsum([0, *map(len, self._parts)])
        pieces = np.split(rows, rows.searchsorted(starts[1:-1]))
        taken = zip(self._parts, pieces, starts, strict=False)
        return Column(name, [part.take(piece - start) for part, piece, start in taken])

    @property
    def texts(self) -> pd.Series:
        """The cells as text, under their tables' row numbers."""
        texts = [cells.texts(part) for part in self._parts]
        return pd.concat([pd.Series(part.array, part.index.to_flat_index()) for part in texts])

    @property
    def filled(self) -> np.ndarray:
        """A mask of the cells that are not missing."""
        return np.concatenate([part.notna().to_numpy() for part in self._parts])

    @property
    def keys(self) -> np.ndarray:
        """A float for each cell. Two are equal where their cells are, even if those are missing."""
        if not self.holds_floats:
            return self.labels.codes.astype(float)
        values = np.concatenate([cells.numbers_or_nan(part) for part in self._parts]) + 0.0  # -0 is 0
        values[np.isnan(values)] = np.inf
        return values

    @property
    def missing_words(self) -> set[str]:
        """The words in the column that were read as missing."""
        return {word for part in self._parts for word in part.attrs.get("missing", {}).get(self.name, ())}

    @cached_property
    def labels(self) -> pd.Categorical:
        """The cells as sorted classes. 1 and 1.0 are one class, and so are Yes and YES."""
        codes: list[np.ndarray] = []
        spelled: list[str] = []
        for part in self._parts:
            positions, distinct = pd.factorize(part)
            codes.append(np.where(positions < 0, -1, positions + len(spelled)))
            decimal = part.attrs.get("decimal") or "."
            # Among whole numbers alone, 1.0 is only how pandas writes 1.
            as_written = cells.is_as_written(part) and any(
                cells.to_number(str(cell), decimal) % 1 > 0 for cell in distinct.tolist()
            )
            spelled += [label_of(cell, decimal, as_written) for cell in distinct.tolist()]
        classes = pd.Index(sorted(set(spelled), key=_numbers_first), dtype=object)
        class_of_spelling = classes.get_indexer(pd.Index(spelled, dtype=object))
        # The code -1 of a missing cell picks the appended entry.
        class_of_row = np.append(class_of_spelling, -1)[np.concatenate(codes)]
        return pd.Categorical.from_codes(class_of_row, classes)

    @cached_property
    def counts(self) -> dict[str, int]:
        """The number of cells of each class."""
        codes = self.labels.codes
        return dict(zip(self.labels.categories, np.bincount(codes[codes >= 0]).tolist(), strict=True))

    @property
    def is_numeric(self) -> bool:
        """Whether at least half of the cells are numbers. The rest are then strays, which `numbers` reports."""
        return self.holds_floats or self.share_like(_LOOKS_NUMERIC) >= 0.5

    def is_quantity(self, rules: ReadingRules) -> bool:
        """Tell whether the column is meant as numbers, even if most cells are like "<0.5", "5 mg" or "ND"."""
        if self.declared_classes:
            return False
        if self.is_numeric or self.holds_durations(rules):
            return True
        if not rules.finds_decorated_numbers:
            return False
        plain = sum(not np.isnan(cells.to_number(label)) for label in self.counts)
        limits = sum(bool(_LIMIT.fullmatch(label)) for label in self.counts)
        if plain and limits and plain + limits == len(self.counts):
            return True
        # A few such values, as in "<=50K" and ">50K", are classes.
        numeric = sum(bool(_DECORATED.fullmatch(label)) for label in self.counts)
        return numeric > max(10, 0.75 * len(self.counts))

    def holds_durations(self, rules: ReadingRules) -> bool:
        """Tell whether the cells are durations, such as "3 days 04:00:00", which `numbers` gives in seconds."""
        if not rules.reads_all_times or self.declared_classes or self._seconds is None:
            return False
        return any(map(names_its_unit, self.counts))

    @cached_property
    def _seconds(self) -> np.ndarray | None:
        if self.holds_floats or any(np.isnan(seconds_in(label)) for label in self.counts):
            return None
        return np.array([*map(seconds_in, self.counts), np.nan])[self.labels.codes]

    def share_like(self, pattern: re.Pattern[str]) -> float:
        """Return the share of the filled cells that match the pattern."""
        matching = sum(count for label, count in self.counts.items() if pattern.fullmatch(label))
        return matching / sum(self.counts.values()) if self.counts else 1.0

    @property
    def holds_minus_one(self) -> bool:
        """Whether any cell is -1."""
        if self.holds_floats:
            return any((cells.numbers_or_nan(part) == -1).any() for part in self._parts)
        return "-1" in self.counts

    @cached_property
    def is_flag(self) -> bool:
        """Whether the column holds 0/1, ±1, yes/no or true/false, bar strays, which `flags` reports."""
        if self.holds_floats:
            values = np.concatenate([cells.numbers_or_nan(part) for part in self._parts])
            known = values[~np.isnan(values)]
            return bool(((known == 1) | (known == 0)).all() or (np.abs(known) == 1).all())
        labels = self.counts.keys()
        if labels >= {"0", "-1"}:
            return False
        if labels.isdisjoint({"yes", "no", "true", "false"}):
            return labels <= TRUTH.keys()
        strays = sum(count for label, count in self.counts.items() if label not in TRUTH)
        return strays <= max(1, sum(self.counts.values()) // 100)

    def numbers(self, advice: str = "") -> np.ndarray:
        """Return the cells as floats, with NaN for a missing one. A word is refused, with the `advice`."""
        if self._seconds is not None:
            return self._seconds
        try:
            values = np.concatenate([cells.numbers(part) for part in self._parts])
        except InputError as error:
            raise InputError(f"{error} {advice}".strip()) from None
        self.refuse(
            np.abs(values) > LARGEST, f"is beyond ±{LARGEST:g}. Rescale the column, or leave the cell empty."
        )
        return values

    def flags(self, advice: str = "") -> np.ndarray:
        """Return 1 for yes and 0 for no, however they are spelled. Other numbers stay as they are."""
        if self.holds_floats:
            values = self.numbers()
            return np.where(values == -1, 0, values)
        meanings = [TRUTH.get(label, cells.to_number(label)) for label in self.labels.categories]
        values = np.append(meanings, np.nan)[self.labels.codes]
        strays = ~np.isfinite(values) & (self.labels.codes >= 0)
        self.refuse(strays, f"is neither yes nor no. Correct it, or leave the cell empty. {advice}".strip())
        return values

    def yes_or_no(self, advice: str = "") -> np.ndarray:
        """Return 1 for yes, 0 for no and NaN for a missing cell, and refuse any other cell."""
        flags = self.flags(advice)
        strays = (flags != 0) & (flags != 1) & ~np.isnan(flags)
        self.refuse(strays, f"is neither yes nor no. {advice}".strip())
        return flags

    def found_among(self, classes: Sequence[str]) -> np.ndarray:
        """Return each cell's position among `classes`, or -1.

        A number that has lost its spelling finds its class by value.
        """
        known = {name: position for position, name in enumerate(classes)}
        values = Counter(map(label_of, classes))
        by_value = {label_of(name): at for name, at in known.items() if values[label_of(name)] == 1}
        for label in self.labels.categories:
            # 2.10 may be a new class beside 2.1, where it is known how it was written.
            if label not in known and (self.holds_floats or "." not in label_of(label)):
                known[label] = by_value.get(label_of(label), -1)
        positions = [known.get(label, -1) for label in self.labels.categories]
        return np.array([*positions, -1])[self.labels.codes]

    def positions(self, classes: Sequence[str]) -> np.ndarray:
        """Return each cell's position among `classes`, or NaN. "true" is the class "yes", unless it is one itself."""
        synonyms = {}
        for position, word in enumerate(classes):
            if word not in ("yes", "true", "no", "false"):
                continue
            for synonym, truth in TRUTH.items():
                if truth == TRUTH[word] and (synonym != "-1" or set(classes) == {"yes", "no"}):
                    synonyms[synonym] = position
        found = self.found_among(classes)
        by_synonym = np.array([*(synonyms.get(label, np.nan) for label in self.labels.categories), np.nan])
        return np.where(found < 0, by_synonym[self.labels.codes], found)

    def refuse(self, faulty: np.ndarray, because: str) -> None:
        """Raise an InputError for the first cell that the mask marks, if there is one."""
        if not faulty.any():
            return
        position = int(faulty.argmax())
        for part in self._parts:
            if position < len(part):
                cell = cells.texts(part.iloc[[position]]).fillna("").iloc[0]
                raise InputError(f"{cells.place(part, position)} holds {cell[:60]!r}, which {because}")
            position -= len(part)

    def identifies_rows(self, values: np.ndarray | None = None) -> bool:
        """Tell whether the cells are identifiers or free text. Pass the `values` of a numeric column."""
        named = bool(_IDENTIFIER_NAME.search(self.name))
        if values is None:
            distinct = len(self.counts)
            filled = sum(self.counts.values())
            return distinct == filled > 5 or (distinct > _FEW and (named or distinct > filled / 2))
        known = values[~np.isnan(values)]
        if len(known) <= 5 or (known != known.round()).any():
            return False
        distinct = len(pd.unique(known))
        if distinct < len(known):
            return named and distinct > _FEW
        return named or (distinct > _FEW and np.ptp(known) < 2 * distinct)


def label_of(cell: str | float, decimal: str = ".", as_written: bool = False) -> str:
    """Return the class that a cell names. With `as_written`, a number keeps its digits, as in 2.10."""
    if not isinstance(cell, str):
        return cells.number_text(cell)
    if cell.lower() in TRUTH:
        return cell.lower()
    number = np.nan if _CODE.match(cell) else cells.to_number(cell, decimal)
    if not np.isfinite(number):
        return cell
    return cell.replace(decimal, ".") if as_written else cells.number_text(number)


def _numbers_first(label: str) -> tuple[float, str, str]:
    number = cells.to_number(label)
    return np.inf if np.isnan(number) else number, label.casefold(), label


def stray_value(values: np.ndarray, codes_only: bool = False) -> float | None:
    """Return the lowest or the highest value if it lies apart from the rest, as a code for "missing" does.

    Its gap to the others must be wide beside their span. A row of nines needs less of a gap, and a negative one
    among values from 0 needs none. With `codes_only`, only a row of nines counts.

    >>> [stray_value(np.append(np.arange(50.0), last)) for last in (-99, 60, 99, 400)]
    [-99.0, None, 99.0, 400.0]
    """
    for extreme in (float(np.fmin.reduce(values)), float(np.fmax.reduce(values))):
        is_code = extreme in _NINES
        if codes_only and not is_code:
            continue
        others = values[(values != extreme) & ~np.isnan(values)]
        if len(others) < _FEWEST_OTHERS:
            continue
        low = others.min()
        high = others.max()
        if low == high:
            continue
        spans = max(low - extreme, extreme - high) / (high - low)
        far = _FAR_SPANS_OF_NINES if is_code else _FAR_SPANS
        if spans > far or (is_code and extreme < 0 <= low):
            return extreme
    return None


def near_twins(labels: Iterable[str]) -> tuple[str, str] | None:
    """Find two labels that differ only as typing does: in case, spacing or a closing period."""
    seen: dict[str, str] = {}
    for label in labels:
        key = " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
        if seen.setdefault(key, label) != label:
            return seen[key], label
    return None
