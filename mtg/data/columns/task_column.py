"""The column that says whose example a row is."""

import logging
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from mtg.data.columns.unknowns import SETTING, Unknowns
from mtg.errors import InputError, listed, unknown
from mtg.files.frames import ReadOptions, read_frame
from mtg.tasks.task import MAX_TASKS, Task

log = logging.getLogger(__name__)

FEWEST_ROWS = 4  # two to train on, one to validate and one to test
_NEW = -2


@dataclass(frozen=True)
class TaskColumn:
    """How a table's rows and columns make tasks. It is stored with the model.

    Args:
        name: The column.
        targets: The columns of labels.
        values: The column's values that have a task.
        left_out: Those that training saw and could not learn.
    """

    name: str = "task"
    targets: list[str] = field(default_factory=lambda: ["label"])
    values: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)

    def task_name(self, value: str, target: str) -> str:
        return value if len(self.targets) == 1 else f"{value}/{target}"

    def tasks_among(self, tasks: Sequence[Task]) -> np.ndarray:
        """By value and target, the position of its task, or -1. The last row is for the value -1."""
        known = {task.name: position for position, task in enumerate(tasks)}
        rows = [
            [known.get(self.task_name(value, target), -1) for target in self.targets] for value in self.values
        ]
        return np.array([*rows, [-1] * len(self.targets)])

    def positions(self, names: pd.Series, unknowns: Unknowns) -> np.ndarray:
        """Each name's position in `values`. It is -1 for a blank, and for a value that was left out or is skipped."""
        rows, given = pd.factorize(names)
        codes, distinct = pd.factorize(as_written(given))
        found = [self._known.get(cell, self._known.get(_whole(cell), _NEW)) for cell in distinct.tolist()]
        codes = np.append(codes, -1)[rows]
        positions = np.array([*found, -1])[codes]
        is_new = positions == _NEW
        strangers = Counter(distinct[codes[is_new]].tolist())
        if strangers and not unknowns.are_skipped:
            self.check_zeros(list(strangers))
            first, *others = strangers
            also = f" Also unknown: {listed(map(repr, others))}." if others else ""
            raise InputError(
                f"{unknown('task', first, self.values)}{also} It first stands in row "
                f"{names.index[int(is_new.argmax())]}. To go on without such rows, add {SETTING}. "
                "To teach the run a new task, use mtg add-tasks."
            )
        unknowns.tasks += strangers
        return positions.clip(min=-1)

    def check_zeros(self, strangers: Sequence[str]) -> None:
        """pandas and spreadsheets read 007 as 7, which must not pass for a new task."""
        by_number = {_whole(value).lstrip("0"): value for value in self.values if _whole(value).isdecimal()}
        for name in strangers:
            if known := by_number.get(_whole(name).lstrip("0")):
                raise InputError(
                    f"The task {name!r} differs from the run's {known!r} only by leading zeros. Keep the column "
                    f"as it was written in training, as pd.read_csv(path, dtype={{{self.name!r}: str}}) does."
                )

    @cached_property
    def _known(self) -> dict[str, int]:
        exact = dict.fromkeys(self.left_out, -1) | {value: at for at, value in enumerate(self.values)}
        return {_whole(value): position for value, position in exact.items()} | exact


def as_written(names: pd.Series | pd.Index) -> pd.Series:
    """Names of any type as the text that a table file would hold."""
    return read_frame(pd.DataFrame({"task": names}), ReadOptions(verbatim=["task"]), ["task"])["task"]


def read_values(name: str, cells: pd.Series, any_count: bool = False) -> tuple[list[str], np.ndarray]:
    """The column's distinct values in order, and each row's position among them, which is -1 for a blank."""
    codes, distinct = pd.factorize(cells)
    filled = int((codes >= 0).sum())
    if not filled:
        raise InputError(f"The task column {name!r} is blank. Fill it in, or check --data.task_column.")
    if len(distinct) > min(MAX_TASKS, filled / 2) and not any_count:
        raise InputError(
            f"The task column {name!r} has {len(distinct):,} values in {filled:,} rows. mtg takes up to "
            f"{MAX_TASKS:,} tasks, each with rows enough to split. Check --data.task_column."
        )
    if filled < len(codes):
        log.warning(
            "Rows whose %r is blank are left out (%s). The first is row %s.",
            name,
            f"{len(codes) - filled:,}",
            cells.index[codes.argmin()],
        )
    values = sorted(distinct.tolist(), key=_natural_order)
    return values, np.append(pd.Index(values).get_indexer(distinct), -1)[codes]


def check_spellings(values: Sequence[str]) -> None:
    """Only the user knows whether two such values are one task."""
    alike = defaultdict(list)
    for value in values:
        alike[_whole("".join(unicodedata.normalize("NFKC", value).casefold().split()))].append(value)
    if twins := [" and ".join(map(repr, some)) for some in alike.values() if len(some) > 1]:
        raise InputError(
            f"These tasks differ only by case, spaces or a closing .0: {listed(twins)}. Spell each task one "
            "way, or give them names that differ more."
        )


def _whole(value: str) -> str:
    """pandas writes 7 as 7.0 in a column with blanks."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", value)


def _natural_order(value: str) -> tuple[list[str | int], str]:
    """
    >>> sorted(["store 10", "Store 9", "bay"], key=_natural_order)
    ['bay', 'Store 9', 'store 10']
    """
    parts = re.split(r"([0-9]{1,18})", value.casefold())
    return [int(part) if position % 2 else part for position, part in enumerate(parts)], value
