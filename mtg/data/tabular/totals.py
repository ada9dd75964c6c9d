"""A spreadsheet's closing row of sums, which would pass for an example."""

import re

import pandas as pd

from mtg.errors import InputError
from mtg.files.cells import place

_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)


def closing_total(table: pd.DataFrame) -> str | None:
    """If the last row is such a row, a sentence that says so."""
    for name, cell in table.iloc[-1].dropna().head(1).items() if len(table) > 1 else ():
        if _TOTAL.fullmatch(str(cell)) and (table[name] == cell).sum() == 1:
            return f"{place(table[name], -1)} holds {cell!r}, so the row is no example. Remove it."
    return None


def check_no_total(table: pd.DataFrame) -> None:
    if fault := closing_total(table):
        raise InputError(fault)
