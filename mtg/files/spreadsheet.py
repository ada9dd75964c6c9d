"""CSV that is safe to open in a spreadsheet: users' text never becomes a formula."""

import re
from typing import Any

import pandas as pd

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
# A number, or signs with nothing to compute, such as the grades - and ++.
_INERT = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?%?|[+\-/]+|[=@]")


def as_text(cell: str) -> str:
    """Put an apostrophe before what a spreadsheet would run. A number stays a number.

    >>> as_text("=1+1"), as_text("-1"), as_text("++"), as_text("cat")
    ("'=1+1", '-1', '++', 'cat')
    """
    return f"'{cell}" if _FORMULA.match(cell) and not _INERT.fullmatch(cell) else cell


def to_csv(frame: pd.DataFrame, header: bool = True, escape: bool = True, separator: str = ",") -> str:
    """The frame's columns, without its index. A missing value is an empty cell."""

    def written(cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        cell = re.sub("\r\n?", "\n", cell)  # a bare carriage return is left unquoted, and would start a row
        return as_text(cell) if escape else cell

    safe = frame.set_axis(range(frame.shape[1]), axis="columns")
    for position, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe[position] = safe[position].astype(object).map(written)
    names = [written(str(name)) for name in frame.columns]
    return safe.to_csv(index=False, sep=separator, header=names if header else False, lineterminator="\n")
