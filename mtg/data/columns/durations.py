"""Durations, as Python, pandas and ISO 8601 write them."""

import re

import numpy as np

_IN_WORDS = re.compile(r"((?P<D>-?\d+) days?,? ?)?(\+?(?P<H>\d+):(?P<M>\d\d):(?P<S>\d\d(\.\d+)?))?")
_ISO = re.compile(r"P((?P<D>-?\d+)D)?(T((?P<H>\d+)H)?((?P<M>\d+)M)?((?P<S>\d+(\.\d+)?)S)?)?")
_SECONDS = {"D": 86_400, "H": 3600, "M": 60, "S": 1}


def seconds_in(cell: str) -> float:
    """Give the seconds that a cell states, or NaN.

    >>> seconds_in("1 day, 0:00:30"), seconds_in("-1 days +23:00:00"), seconds_in("PT2M"), seconds_in("P")
    (86430.0, -3600.0, 120.0, nan)
    """
    match = _IN_WORDS.fullmatch(cell) or _ISO.fullmatch(cell)
    parts = [float(match[unit]) * seconds for unit, seconds in _SECONDS.items() if match and match[unit]]
    return sum(parts) if parts else np.nan


def names_its_unit(cell: str) -> bool:
    """Say whether a duration cannot be a time of day, as 1:30:00 can."""
    return "day" in cell or (cell.startswith("P") and not cell[1:].isdecimal())
