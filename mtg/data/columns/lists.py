"""The one reader of lists in a cell: tags between separators, lists in brackets or JSON, and vectors."""

import json
import re
from collections.abc import Collection
from contextlib import suppress

import numpy as np
import pandas as pd

from mtg.data.columns.column import Column
from mtg.files.cells import tidy

BRACKETS = "[]"
CHOICES = "{}"  # a cell is one item, or JSON that lists several, as Label Studio writes them
_WORDS = {"true": 1.0, "false": 0.0, "none": np.nan, "null": np.nan}
_MARKS = ("|", ";", ",", "\n", " ")
_BRACKETED = re.compile(r"\[.*\]|\{.*\}|\(.*\)", re.DOTALL)
_QUOTED = re.compile(r"'([^']*)'|\"([^\"]*)\"")
_JSON_OBJECT = re.compile(r'\[?\s*\{\s*["\'][^"\']*["\']\s*:')
_JOINED_BY_HASH = re.compile(r"\w#\w")
_NUMPY_SCALAR = re.compile(r"np\.(?:\w+\(([^()]*)\)|(True|False)_)")


def separator_of(cells: Collection[str], knows_all: bool) -> str:
    """Give the first of the usual separators that the cells hold. Earlier releases did not know all of them."""
    cells = [cell for cell in cells if cell != BRACKETS]
    if knows_all and any(map(holds_json, cells)):
        return CHOICES
    if cells and all(map(_BRACKETED.fullmatch, cells)):
        return BRACKETS
    mark = next((mark for mark in _MARKS if any(mark in cell for cell in cells)), None)
    if knows_all and mark in (None, " ") and any(map(_JOINED_BY_HASH.search, cells)):
        return "#"
    return mark or "|"


def holds_json(cell: str) -> bool:
    """Say whether a cell starts like a JSON object, or a list of them."""
    return bool(_JSON_OBJECT.match(cell))


def items_of(cell: str, separator: str) -> list[str] | None:
    """Give a cell's items in order, or None for JSON that is no plain list of choices.

    >>> items_of("[1 0  1]", BRACKETS), items_of("a| b", "|"), items_of('{"choices": ["a b", "c"]}', CHOICES)
    (['1', '0', '1'], ['a', 'b'], ['a b', 'c'])
    """
    if separator == CHOICES and holds_json(cell):
        return _choices(cell)
    if cell.startswith('["') and "\\" in cell:  # JSON spells accents with escapes
        with suppress(ValueError):
            return list(filter(None, (tidy(str(item)) for item in json.loads(cell))))
    if separator == BRACKETS or (cell.startswith("[") and cell.endswith("]")):
        inner = cell[1:-1] if _BRACKETED.fullmatch(cell) else cell
        parts = list(map("".join, _QUOTED.findall(inner))) or inner.split("," if "," in inner else None)
    else:
        parts = [cell] if separator == CHOICES else cell.split(separator)
    return list(filter(None, map(tidy, parts)))


def _choices(cell: str) -> list[str] | None:
    try:
        content = json.loads(cell)
    except ValueError:
        return None
    values = list(content.values()) if isinstance(content, dict) else []
    if len(values) == 1 and isinstance(values[0], list) and all(isinstance(one, str) for one in values[0]):
        return list(filter(None, map(tidy, values[0])))
    return None


def vectors_of(column: Column, needs_brackets: bool) -> np.ndarray | None:
    """Give a row of numbers for each cell, if all list equally many, and two or more. A missing cell gives NaN."""
    if column.holds_floats or column.declared_classes:
        return None
    codes, cells = pd.factorize(column.texts)
    first = cells[:1].tolist()
    separator = separator_of(first, knows_all=False)
    if not first or (needs_brackets and separator != BRACKETS):
        return None
    rows: list[np.ndarray] = []
    for cell in cells.tolist():
        items = items_of(_NUMPY_SCALAR.sub(r"\1\2", cell), separator) or []
        try:
            rows.append(np.array([_WORDS.get(item.lower(), item) for item in items], float))
        except ValueError:
            return None
        if len(rows[-1]) != len(rows[0]) or len(items) < 2:
            return None
    return np.stack([*rows, np.full(len(rows[0]), np.nan)])[codes]


def are_marks(vectors: np.ndarray) -> bool:
    """Say whether the vectors hold only 0 and 1, bar missing values."""
    return bool(((vectors == 0) | (vectors == 1) | np.isnan(vectors)).all())
