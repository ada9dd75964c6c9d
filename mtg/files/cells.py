"""What a cell means: a missing value, a number in either decimal style, or text."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd

from mtg.errors import InputError

MISSING = frozenset({"", "?", "NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NULL", "null"})
EXACT_INTEGERS = 2.0**53
_INVISIBLE = str.maketrans("\u00a0\u202f", "  ", "\ufeff\u200b\u200e\u200f\x1a")
_THOUSANDS = {".": ",'’ ", ",": ".'’ "}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)([1-9]\d{{0,2}}([{others}]\d{{3}})+|\d*)([{mark}]\d*)?([eE][+-]?\d+)?"
    )
    for mark, others in _THOUSANDS.items()
}
_TO_PYTHON = {mark: str.maketrans(mark, ".", others) for mark, others in _THOUSANDS.items()}
_PLAIN_CHARACTERS = {mark: f"0123456789eE+-\n{mark}".encode() for mark in _THOUSANDS}
_LEADING_ZERO = re.compile(r"\n0\d")


def tidy(cell: str) -> str:
    """Without surrounding spaces or invisible marks, and with accents and spaces in one form."""
    if cell.isascii():
        return cell.strip(" \t\n\r\x1a")
    return unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).strip()


def to_number(cell: str, decimal: str = ".") -> float:
    """The number that `cell` spells with this decimal mark, or NaN.

    >>> to_number("1.234,5", ","), to_number("1,234.5"), to_number("1,5")
    (1234.5, 1234.5, nan)
    """
    cell = cell.replace("\u2212", "-")
    return float(cell.translate(_TO_PYTHON[decimal])) if _NUMBER[decimal].fullmatch(cell) else np.nan


def number_text(number: float) -> str:
    """The shortest text of a number: 3, not 3.0."""
    return str(number).removesuffix(".0") if number else "0"


def cell_text(cell: object) -> str:
    """A typed cell, of a workbook, Parquet or a DataFrame, as a text file would hold it."""
    if isinstance(cell, np.ndarray | tuple | set | frozenset | list):
        items = sorted(cell, key=str) if isinstance(cell, set | frozenset) else cell
        return str([item.item() if isinstance(item, np.generic) else item for item in items])
    return "" if cell is None else str(cell)


def setting_text(value: object) -> str:
    """A cell that a setting names. YAML reads yes and no as booleans, and null as None."""
    return ("yes" if value else "no") if isinstance(value, bool) else tidy(cell_text(value))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that more of these cells prove. "1,234" proves neither."""
    lead = 0
    for cell in set(cells):
        lead += int(np.isnan(to_number(cell, ","))) - int(np.isnan(to_number(cell, ".")))
    return None if lead == 0 else "." if lead > 0 else ","


def to_column(
    cells: Sequence[str], decimal: str, missing: Collection[str] = MISSING, as_written: bool = False
) -> tuple[np.ndarray, set[str]]:
    """The cells as floats if all are plain numbers or missing, and otherwise as text with None for missing.

    Also gives the words for missing that were met. With `as_written`, decimals stay text.
    """
    stays_text = as_written and any(to_number(tidy(cell), decimal) % 1 > 0 for cell in set(cells))
    values, met = None if stays_text else _plain_numbers(cells, decimal), set()
    if values is None:
        # Classes repeat, so each distinct cell is looked at once.
        positions, distinct = pd.factorize(np.array(cells, dtype=object))
        tidied, words = list(map(tidy, distinct)), frozenset(missing)
        met = set(words.intersection(tidied)) - {""}
        texts = np.array([None if cell in words else cell or None for cell in tidied], dtype=object)
        filled = texts.astype(bool)
        if stays_text or (known := _plain_numbers(texts[filled].tolist(), decimal)) is None:
            return texts[positions], met
        values = np.full(len(distinct), np.nan)
        values[filled] = known
        values = values[positions]
    values, codes = without_codes(values, missing)
    return values, met | codes


def without_codes(values: np.ndarray, missing: Collection[str]) -> tuple[np.ndarray, set[str]]:
    """NaN for the numbers that stand for missing, such as -999, and those of them that were met."""
    if missing is MISSING:
        return values, set()
    met = {word for word in missing if (values == to_number(word)).any()}
    return np.where(np.isin(values, list(map(to_number, met))), np.nan, values) if met else values, met


def retyped(column: pd.Series, missing: Collection[str]) -> pd.Series:
    """A verbatim column of `read_table`, as it would have been read with these words for missing."""
    decimal = column.attrs.get("decimal") or "."
    values, _ = to_column(texts(column).fillna("").tolist(), decimal, missing, is_as_written(column))
    typed = pd.Series(values, column.index, name=column.name)
    typed = typed.astype("category") if isinstance(column.dtype, pd.CategoricalDtype) else typed
    typed.attrs = column.attrs
    return typed


def _plain_numbers(cells: Sequence[str], decimal: str) -> np.ndarray | None:
    """The fast path. It leaves alone what a float would change: codes such as 007, and long identifiers."""
    joined = "\n" + "\n".join(cells)
    if joined.encode().translate(None, _PLAIN_CHARACTERS[decimal]) or _LEADING_ZERO.search(joined):
        return None
    try:
        values = np.array(
            cells if decimal == "." else [cell.replace(",", ".") for cell in cells], dtype=float
        )
    except ValueError:
        return None
    return values if (np.abs(values) < EXACT_INTEGERS).all() else None


def numbers(column: pd.Series) -> np.ndarray:
    """A column of `read_table` as float64, with NaN where missing. Anything else is reported with its row."""
    values = numbers_or_nan(column)
    strays = np.flatnonzero(~np.isfinite(values) & column.notna().to_numpy())
    if len(strays):
        others = f" ({len(strays) - 1:,} more cells are like it)" if len(strays) > 1 else ""
        raise InputError(
            f"{place(column, strays[0])} holds {str(column.iloc[strays[0]])[:60]!r}, which is not a finite "
            f"number{others}. Correct it, or leave the cell empty."
        )
    return values


def numbers_or_nan(column: pd.Series) -> np.ndarray:
    """Like `numbers`, with NaN for words too. The decimal mark is the one that reads more of the column."""
    if holds_floats(column):
        return column.to_numpy(dtype=float)
    codes, cells = pd.factorize(column)
    spelled = cells.tolist()
    readings = {
        mark: np.array([to_number(text, mark) for text in spelled] + [np.nan])[codes] for mark in ".,"
    }
    unread = {mark: np.isnan(values).sum() for mark, values in readings.items()}
    if unread["."] != unread[","]:
        return readings[min(unread, key=unread.__getitem__)]
    mark = column.attrs.get("decimal")
    doubtful = np.flatnonzero(np.abs(readings["."]) > np.abs(readings[","]))
    if mark is None and len(doubtful):
        raise InputError(
            f"{place(column, doubtful[0])} holds {column.iloc[doubtful[0]]!r}, where the comma may mark "
            "thousands or decimals. Save the numbers with a decimal point and no thousands separator."
        )
    return readings[mark or "."]


def texts(column: pd.Series) -> pd.Series:
    """A column of `read_table` as text, with its missing values kept."""
    if holds_floats(column):
        return column.astype(float).map(number_text, na_action="ignore").astype("str")
    return column.astype("str")


def holds_floats(column: pd.Series) -> bool:
    dtype = column.dtype
    return pd.api.types.is_numeric_dtype(
        dtype.categories if isinstance(dtype, pd.CategoricalDtype) else dtype
    )


def is_as_written(column: pd.Series) -> bool:
    """Whether it holds classes, so that a number's spelling matters."""
    return column.name in column.attrs.get("as_written", ())


def place(column: pd.Series, position: int | np.integer) -> str:
    """Where a cell is, for a message."""
    source = column.attrs.get("source", "the table")
    return f"In {source}, row {column.index[int(position)]} of column {column.name!r}"
