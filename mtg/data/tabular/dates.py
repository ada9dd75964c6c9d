"""Dates and times in a column. Only the year-first form is read, since 01/02/2024 has two meanings."""

import re

import numpy as np
import pandas as pd

from mtg.data.tabular.column import Column

_MONTH = r"(jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]{0,6}\.?"
_TIME = r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[+-]\d\d(:?\d\d)?)?"
_YEAR_FIRST = r"[12]\d{3}([-/.]\d\d?[-/.]\d\d?|[-/](0[1-9]|1[0-2]))"
_OTHER = (
    r"\d\d?[-/.] ?\d\d?[-/.] ?[12]\d{3}|\d\d?/\d\d?/\d\d|\d\d[-.]\d\d[-.]\d\d|\d\d?/[12]\d{3}"
    rf"|([a-z]{{3,9}},? )?(\d\d?(st|nd|rd|th|\.)?[- ]?)?{_MONTH}[- ]?(\d\d?(st|nd|rd|th)?,? )?\d\d(\d\d)?"
)
_DATE = re.compile(rf"({_YEAR_FIRST}|{_OTHER})(,?[ t]{_TIME})?|{_TIME}", re.IGNORECASE)
_READABLE = re.compile(rf"{_YEAR_FIRST}([ T].*)?")


def holds_dates(column: Column) -> bool:
    return not column.holds_floats and not column.declared_classes and column.share_like(_DATE) > 0.5


def days(column: Column) -> np.ndarray:
    """Days since 1970, in UTC where a zone is given."""
    readable = [label if _READABLE.fullmatch(label) else None for label in column.labels.categories]
    times = pd.to_datetime(pd.Series(readable, dtype=object), format="ISO8601", errors="coerce", utc=True)
    since = (times - pd.Timestamp(0, unit="s", tz="UTC")) / pd.Timedelta(days=1)
    values = np.append(since.to_numpy(dtype=float), np.nan)[column.labels.codes]
    column.refuse(
        np.isnan(values) & (column.labels.codes >= 0),
        "mtg cannot read as a date. Write dates year first, as 2024-03-01 or 2024-03-01 14:30, or add the "
        "column to --data.ignore or --data.categorical.",
    )
    return values
