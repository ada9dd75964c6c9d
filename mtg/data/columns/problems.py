"""Faults in a table are reported together, so that one more try is enough."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import pandas as pd

from mtg.errors import InputError, listed
from mtg.files.cells import place

_MOST_EXPLAINED = 8

_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)


class Problems:
    """Raises one InputError, at the end of its `with` block, for all the columns that had one."""

    def __init__(self) -> None:
        self._messages: dict[str, str] = {}

    def __bool__(self) -> bool:
        return bool(self._messages)

    @contextmanager
    def of(self, column: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self._messages.setdefault(column, str(error))

    def __enter__(self) -> "Problems":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if not self or not isinstance(error, InputError | None):
            return
        lines = list(self._messages.values())[:_MOST_EXPLAINED]
        if others := list(self._messages)[_MOST_EXPLAINED:]:
            lines.append(f"These columns have faults too: {all_or_some(others)}.")
        if error:
            lines.append(str(error))
        count = len(self._messages) + bool(error)
        raise InputError(
            lines[0] if count == 1 else "\n- ".join([f"Found {count:,} problems:", *lines])
        ) from None


def all_or_some(names: Sequence[str]) -> str:
    """Every name, unless they would fill the screen."""
    line = ", ".join(names)
    return line if len(line) <= 1000 else listed(names)


def closing_total(table: pd.DataFrame) -> str | None:
    """A sentence that says so, if the last row is a spreadsheet's row of sums, which would pass for an example."""
    for name, cell in table.iloc[-1].dropna().head(1).items() if len(table) > 1 else ():
        if _TOTAL.fullmatch(str(cell)) and (table[name] == cell).sum() == 1:
            return f"{place(table[name], -1)} holds {cell!r}, so the row is no example. Remove it."
    return None


def check_no_total(table: pd.DataFrame) -> None:
    if fault := closing_total(table):
        raise InputError(fault)
