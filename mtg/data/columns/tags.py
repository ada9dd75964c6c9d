"""A column whose cells list tags, such as "river road", "a|b" or ['a', 'b']. Each tag is a binary task."""

import logging
import re
from collections import Counter
from collections.abc import Collection

import numpy as np
import pandas as pd

from mtg.data.columns.column import Column, near_twins
from mtg.data.columns.lists import BRACKETS, CHOICES, are_marks, items_of, separator_of, vectors_of
from mtg.errors import InputError
from mtg.files.cells import to_number
from mtg.files.rules import ReadingRules
from mtg.tasks.task import MAX_TASKS

log = logging.getLogger(__name__)

POSITIONS = "01"  # in place of a separator: each cell has a 0 or a 1 for every tag
_MOST_COMBINATIONS = 5000


class Tags:
    """A column's cells, cut at `separator`: by default, the first of the usual ones that it holds."""

    def __init__(self, column: Column, rules: ReadingRules, separator: str | None = None) -> None:
        self._codes, distinct = pd.factorize(column.texts)
        self._cells: list[str] = distinct.tolist()
        self.separator = separator or separator_of(self._cells, rules.reads_all_lists)
        may_be_marks = rules.reads_all_lists and separator in (None, POSITIONS)
        self._marks = _marks_of(column) if may_be_marks else None
        if self._marks is not None:
            self.separator = POSITIONS
        elif separator == POSITIONS:
            column.refuse(
                column.filled,
                "is no vector of 0 and 1 like the column's others, as training had. Correct it.",
            )
        items = [items_of(cell, self.separator) for cell in self._cells]
        column.refuse(
            np.append([one is None for one in items], False).astype(bool)[self._codes],
            "is JSON, and no plain list of choices. Write each cell's labels as a list, as in a|b.",
        )
        self._sets = [frozenset(one or ()) for one in items]
        self._holders: dict[str, list[int]] = {}
        for position, tags in enumerate(self._sets):
            for tag in tags:
                self._holders.setdefault(tag, []).append(position)
        self.names = sorted(self._holders, key=lambda tag: (np.nan_to_num(to_number(tag), nan=np.inf), tag))
        if self._marks is not None:
            self.names = list(map(str, range(self._marks.shape[1])))

    def flags(self, tag: str) -> np.ndarray:
        """1 where a row has the tag, 0 where it has not, and NaN where its cell is missing."""
        if self._marks is not None:
            return self._marks[:, int(tag)]
        by_cell = np.append(np.zeros(len(self._sets)), np.nan)
        by_cell[self._holders.get(tag, [])] = 1
        return by_cell[self._codes]

    @property
    def are_plausible(self) -> bool:
        """Whether cells of several lengths combine the same words in several ways."""
        if self.separator in (POSITIONS, CHOICES):
            return True
        several = [cell for cell, tags in zip(self._cells, self._sets, strict=True) if len(tags) > 1]
        numbers = sum(not np.isnan([to_number(cell, mark) for mark in ".,"]).all() for cell in several)
        if self.separator == BRACKETS:
            return all(cell.startswith("[") for cell in self._cells) or len(set(map(len, self._sets))) > 1
        if len(set(map(len, self._sets))) < 2 or numbers >= 0.8 * len(several):
            return False
        if self.separator in "|;#":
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
    twins = near_twins(tags.names)
    if twins:
        log.warning(
            "The tags %r and %r of %r are two tasks. If they are one, spell it one way.", *twins, name
        )
    if np.isnan(tags.flags(tags.names[0])).any():
        log.warning(
            """Blank cells of %r are missing labels. If they mean no tag: --data.label_map '{"%s": {blank: no}}'""",
            name,
            name,
        )
    prefix = f"{name}/" if tags.separator == POSITIONS or any(tag in taken for tag in tags.names) else ""
    return {tag: prefix + tag for tag in tags.names}


def _marks_of(column: Column) -> np.ndarray | None:
    """Give the cells as vectors of 0 and 1. Two such numbers without brackets may be a decimal, as in 0,1."""
    vectors = vectors_of(column, needs_brackets=False)
    if vectors is None or not are_marks(vectors):
        return None
    return vectors if vectors.shape[1] > 2 or vectors_of(column, needs_brackets=True) is not None else None
