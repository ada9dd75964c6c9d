"""A column whose cells list tags, such as "river road", "a|b" or ['a', 'b']. Each tag is a binary task."""

import logging
import re
from collections import Counter
from collections.abc import Collection

import numpy as np
import pandas as pd

from mtg.data.columns.column import Column
from mtg.errors import InputError
from mtg.files.cells import tidy, to_number
from mtg.tasks.task import MAX_TASKS

log = logging.getLogger(__name__)

LIST = "[]"
_MOST_COMBINATIONS = 5000
_SEPARATORS = (LIST, "|", ";", ",", "\n", " ")
_BRACKETED = re.compile(r"\[.*\]|\{.*\}|\(.*\)", re.DOTALL)
_QUOTED = re.compile(r"'([^']*)'|\"([^\"]*)\"")


class Tags:
    """A column's cells, cut at `separator`: by default, the first of the usual ones that it holds."""

    def __init__(self, column: Column, separator: str | None = None) -> None:
        self._codes, distinct = pd.factorize(column.texts)
        self._cells: list[str] = distinct.tolist()
        self.separator = separator or _separator(self._cells)
        self._sets = [_split(cell, self.separator) for cell in self._cells]
        self._holders: dict[str, list[int]] = {}
        for position, tags in enumerate(self._sets):
            for tag in tags:
                self._holders.setdefault(tag, []).append(position)
        self.names = sorted(self._holders, key=lambda tag: (np.nan_to_num(to_number(tag), nan=np.inf), tag))

    def flags(self, tag: str) -> np.ndarray:
        """1 where a row has the tag, 0 where it has not, and NaN where its cell is missing."""
        by_cell = np.append(np.zeros(len(self._sets)), np.nan)
        by_cell[self._holders.get(tag, [])] = 1
        return by_cell[self._codes]

    @property
    def are_plausible(self) -> bool:
        """Whether cells of several lengths combine the same words in several ways."""
        several = [cell for cell, tags in zip(self._cells, self._sets, strict=True) if len(tags) > 1]
        numbers = sum(not np.isnan([to_number(cell, mark) for mark in ".,"]).all() for cell in several)
        if self.separator == LIST:
            return all(cell.startswith("[") for cell in self._cells) or len(set(map(len, self._sets))) > 1
        if len(set(map(len, self._sets))) < 2 or numbers >= 0.8 * len(several):
            return False
        if self.separator in "|;":
            return any(len(holders) > 1 for holders in self._holders.values())
        return len(set(self._sets)) > len(self.names)

    @property
    def are_certain(self) -> bool:
        """Spaces and commas also stand within names, such as "light brown" beside "brown" and "light blue"."""
        if not self.are_plausible or self.separator not in " ,":
            return self.are_plausible
        alone = {tag for tags in self._sets if len(tags) == 1 for tag in tags}
        lengths = Counter(map(len, set(self._sets)))
        return any(len(tags & alone) > 1 for tags in self._sets) or (
            max(lengths) > 2 and lengths.total() >= 2 * len(self.names)
        )


def may_list_numbers(column: Column) -> bool:
    """Whether cells such as 3,12 may be two tags: the same few numbers stand alone and on both sides of a comma."""
    if column.declared_classes or (column.holds_floats and column.decimal != ","):
        return False
    if not (column.is_numeric and len(pd.unique(column.keys)) <= _MOST_COMBINATIONS):
        return False
    cells = column.texts.dropna()
    cells = cells.str.replace(".", ",") if column.holds_floats else cells
    pairs = [cell.split(",") for cell in cells.unique() if re.fullmatch(r"\d+,\d+", cell)]
    firsts, seconds = {cell.partition(",")[0] for cell in cells.unique()}, {second for _, second in pairs}
    return (
        len(seconds) >= 3
        and len(seconds & firsts) >= 0.8 * len(seconds)
        and all(first != second for first, second in pairs)
        and cells.str.isdecimal().mean() >= 0.2
    )


def task_names(name: str, tags: Tags, taken: Collection[str]) -> dict[str, str]:
    """Each tag's task. It is named by the tag, or "column/tag" if some of those names are in use."""
    if not 1 <= len(tags.names) <= MAX_TASKS:
        raise InputError(
            f"The target {name!r} has {len(tags.names):,} tags, and mtg takes 1 to {MAX_TASKS:,} tasks. "
            "Add it to --data.ignore, or keep fewer tags."
        )
    log.info("%r lists tags, so each of the %d is a task. data.kinds can undo that.", name, len(tags.names))
    if np.isnan(tags.flags(tags.names[0])).any():
        log.warning(
            """Blank cells of %r are missing labels. If they mean no tag: --data.label_map '{"%s": {blank: no}}'""",
            name,
            name,
        )
    prefix = f"{name}/" if any(tag in taken for tag in tags.names) else ""
    return {tag: prefix + tag for tag in tags.names}


def _separator(cells: Collection[str]) -> str:
    cells = [cell for cell in cells if cell != "[]"]
    if cells and all(map(_BRACKETED.fullmatch, cells)):
        return LIST
    return next((mark for mark in _SEPARATORS[1:] if any(mark in cell for cell in cells)), "|")


def _split(cell: str, separator: str) -> frozenset[str]:
    if separator == LIST or (cell.startswith("[") and cell.endswith("]")):
        inner = cell[1:-1] if _BRACKETED.fullmatch(cell) else cell
        parts = list(map("".join, _QUOTED.findall(inner))) or inner.split("," if "," in inner else None)
    else:
        parts = cell.split(separator)
    return frozenset(filter(None, map(tidy, parts)))
