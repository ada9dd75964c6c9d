"""Dates and times, in any spelling that their column leaves without doubt."""

import re
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtg.data.columns.column import Column

_MONTHS = ("jan", "feb", "m[aä]r", "apr", "ma[yi]", "jun", "jul", "aug", "sep", "o[ck]t", "nov", "de[cz]")
_MONTH = rf"({'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_TIME = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(:(?P<second>\d\d([.,]\d+)?))? ?(?P<half>[ap]m)? ?"
    r"(z|utc|(?P<sign>[+-])(?P<hours>\d\d)(:?(?P<minutes>\d\d))?)?"
)
_YEAR_FIRST = r"[12]\d{3}([-/.]\d\d?[-/.]\d\d?|[-/](0[1-9]|1[0-2]))"
_OTHER = (
    r"\d\d?[-/.] ?\d\d?[-/.] ?[12]\d{3}|\d\d?/\d\d?/\d\d|\d\d[-.]\d\d[-.]\d\d|\d\d?/[12]\d{3}"
    rf"|[12]\d{{3}}([-/ ]{_MONTH}[-/ ]\d\d?|[年년] ?\d\d?[月월] ?\d\d?[日일])"
    rf"|([a-z]{{3,9}},? )?(\d\d?(st|nd|rd|th|\.)?[-/ ]?)?{_MONTH}[-/ ]?(\d\d?(st|nd|rd|th)?,? )?\d\d(\d\d)?"
)
_DATE = re.compile(rf"(?P<day>{_YEAR_FIRST}|{_OTHER})?(?:(?(day),?[ t]){_TIME})?", re.IGNORECASE)
_ISO = re.compile(rf"{_YEAR_FIRST}([ T].*)?")
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_DATE_NAME = re.compile(r"(?i:(^|[\W_])(date|datum|datetime|timestamp)($|[\W_]))|[a-z]Date$")

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_LAST_YEAR_OF_TWO_DIGITS = 2039
_EPOCH = date(1970, 1, 1).toordinal()
_SERIAL_OF_1970 = 25_569


class Dates(NamedTuple):
    """Days since 1970, in UTC where a zone is given, and the order of the numbers if that had to be found."""

    days: np.ndarray
    order: str | None


def holds_dates(column: Column) -> bool:
    return not column.holds_floats and not column.declared_classes and column.share_like(_DATE) > 0.5


def holds_numeric_dates(column: Column) -> bool:
    """Whether every number is like 20240301, or is a spreadsheet's count of days under a name that says so."""
    if _DATE_NAME.search(column.name) and _are_serial(column):
        return True
    return _lies_within(column, 19e6, 21e6) and len(column.counts) > 5 and column.share_like(_COMPACT) == 1


def read_dates(column: Column, order: str | None = None) -> Dates:
    """`order` is that of training. It decides where this column alone leaves doubt."""
    if _are_serial(column):
        return Dates(column.numbers() - _SERIAL_OF_1970, None)
    labels, codes = column.labels.categories.tolist(), column.labels.codes
    iso = [label if _ISO.fullmatch(label) or _COMPACT.fullmatch(label) else None for label in labels]
    times = pd.to_datetime(pd.Series(iso, dtype=object), format="ISO8601", errors="coerce", utc=True)
    days = ((times - pd.Timestamp(0, unit="s", tz="UTC")) / pd.Timedelta(days=1)).to_numpy(float, copy=True)
    others = np.flatnonzero(np.isnan(days))
    readings = _readings([labels[position] for position in others], order)
    (order, best), *rivals = readings.items()
    days[others] = best
    advice = "Write dates year first, as 2024-03-01 or 2024-03-01 14:30, or add the column to --data.ignore."
    column.refuse(np.append(np.isnan(days), False)[codes], f"mtg cannot read as a date. {advice}")
    for rival, values in rivals:
        column.refuse(
            np.isin(codes, others[values != best]),
            f"may be {_ORDERS[order]} or {_ORDERS[rival]}, and no other cell settles that. {advice}",
        )
    return Dates(np.append(days, np.nan)[codes], None if rivals else order)


def _are_serial(column: Column) -> bool:
    return _lies_within(column, 10_000, 60_000)  # 1927 to 2064


def _lies_within(column: Column, low: float, high: float) -> bool:
    if not column.holds_floats:
        return False
    if (column.part(np.arange(1), column.name).keys <= low).all():  # most columns need no more reading
        return False
    numbers = column.numbers()
    return bool(low < np.nanmin(numbers, initial=np.inf) <= np.nanmax(numbers, initial=0) < high)


def _readings(cells: Sequence[str], preferred: str | None) -> dict[str, np.ndarray]:
    """The cells' days under each order that reads the most of them."""
    matches = [_DATE.fullmatch(cell) for cell in cells]
    positions, distinct = pd.factorize(
        np.array([match and (match["day"] or "") for match in matches], object)
    )
    times = np.array([_time_of_day(match) if match else np.nan for match in matches])
    readings = {
        order: np.array([*(_day(text, order) for text in distinct), np.nan])[positions] + times
        for order in _ORDERS
    }
    unread = {order: np.isnan(days).sum() for order, days in readings.items()}
    readings = {order: days for order, days in readings.items() if unread[order] == min(unread.values())}
    if preferred in readings and cells:
        return {preferred: readings[preferred]}
    if "ymd" in readings and cells and not unread["ymd"]:
        # Days that are taken for years of two digits scatter the dates over decades.
        spans = {order: np.ptp(days) for order, days in readings.items()}
        of_others = min((span for order, span in spans.items() if order != "ymd"), default=spans["ymd"])
        if spans["ymd"] > 3 * of_others:
            del readings["ymd"]
        elif of_others > 3 * spans["ymd"]:
            return {"ymd": readings["ymd"]}
    return readings


def _day(text: str, order: str) -> float:
    """
    >>> _day("3 Jan 1970", "mdy"), _day("02/01/70", "dmy"), _day("02/01/70", "mdy"), _day("02/13/70", "dmy")
    (2.0, 1.0, 31.0, nan)
    """
    numbers = re.findall(r"\d+", text)
    named = [at for at, month in enumerate(_MONTHS, 1) if re.search(rf"(?<![a-z]){month}", text.lower())]
    if not numbers:  # a time of day alone
        return 0.0
    if named:
        if len(numbers) == 1 and len(numbers[0]) < 4:  # Mar-24 may be a day or a year
            return np.nan
        year_first = numbers if len(numbers[0]) == 4 else numbers[::-1]
        parts = {"d": "1", "m": str(named[-1])} | dict(zip("yd", year_first, strict=False))
    elif len(numbers) == 2:
        parts = dict(zip("ym" if len(numbers[0]) == 4 else "my", numbers, strict=True), d="1")
    else:
        parts = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year = _LAST_YEAR_OF_TWO_DIGITS - (_LAST_YEAR_OF_TWO_DIGITS - year) % 100
    try:
        day = date(year, int(parts["m"]), int(parts["d"]))
    except ValueError:
        return np.nan
    return float(day.toordinal() - _EPOCH) if len(parts["y"]) in (2, 4) else np.nan


def _time_of_day(match: re.Match[str]) -> float:
    """In days."""
    if not match["hour"]:
        return 0.0
    hour, minute = int(match["hour"]), int(match["minute"])
    if hour > 24 or minute > 59:
        return np.nan
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "pm")
    offset = (60 * int(match["hours"] or 0) + int(match["minutes"] or 0)) * (
        -1 if match["sign"] == "-" else 1
    )
    return (60 * hour + minute - offset + float((match["second"] or "0").replace(",", ".")) / 60) / (24 * 60)
