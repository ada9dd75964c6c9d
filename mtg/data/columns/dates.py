"""The one reader of dates and times, in any spelling that their column leaves without doubt."""

import re
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtg.data.columns.column import Column
from mtg.data.columns.periods import respelled
from mtg.files.rules import ReadingRules

_MONTHS = ("jan", "feb", "m[aä]r", "apr", "ma[yi]", "jun", "jul", "aug", "sep", "o[ck]t", "nov", "de[cz]")
_MONTH = rf"({'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_TIME = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(:(?P<second>\d\d([.,]\d+)?))? ?(?P<half>[ap]m)? ?"
    r"(z|utc|[+-]\d\d(:?\d\d)?)?"
)
_ZONE = r"(:\d\d(?:[.,]\d+)?(?: ?[aApP][mM])?) ?([zZ]|UTC|utc|[+-]\d\d(?::?\d\d)?)$"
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
_TIME_NAME = re.compile(rf"{_DATE_NAME.pattern}|(?i:(^|[\W_])(time|ts|epoch|month|period)($|[\W_])|_at$)")
_YEAR_LAST_IN_SIX = re.compile(
    r"((0[1-9]|[12]\d|3[01])(0[1-9]|1[0-2])|(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01]))\d\d"
)
_FEWEST_DATES = 12
_WRITE_YEAR_FIRST = "Write dates year first, as 2024-03-01 or 2024-03-01 14:30"

MINUTES_OF_A_DAY = 24 * 60
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_LAST_YEAR_OF_TWO_DIGITS = 2039
_EPOCH = date(1970, 1, 1).toordinal()
_SERIAL_OF_1970 = 25_569


class Dates(NamedTuple):
    """Holds a column's dates.

    Attributes:
        local: The days since 1970, by the clock and the calendar as they are written.
        offsets: The minutes by which each time is ahead of UTC, or NaN if it has no zone.
        order: The order of the numbers in a date, if that had to be found.
    """

    local: np.ndarray
    offsets: np.ndarray
    order: str | None = None

    @property
    def days(self) -> np.ndarray:
        """They are the days since 1970, in UTC where a zone is given."""
        return self.local - np.nan_to_num(self.offsets) / MINUTES_OF_A_DAY


def holds_dates(column: Column, rules: ReadingRules, is_time: bool = False) -> bool:
    """Say whether most cells are written as dates. With `is_time`, the user has named it as the column of times."""
    if column.holds_floats or (column.declared_classes and not (is_time and rules.reads_all_times)):
        return False
    if column.holds_durations(rules):
        return False
    return column.share_like(_DATE) > 0.5 or (
        rules.reads_all_times and _all_are_respelled(column, with_digits=False)
    )


def holds_numeric_dates(column: Column, rules: ReadingRules, is_time: bool = False) -> bool:
    """Say whether every number is like 20240301. Other dates of digits need a name that says so, or `is_time`."""
    if _DATE_NAME.search(column.name) and _are_serial(column):
        return True
    if rules.reads_all_times and (is_time or _TIME_NAME.search(column.name)) and column.is_numeric:
        return _seconds_since_1970(column) is not None or _all_are_respelled(column, with_digits=True)
    return _lies_within(column, 19e6, 21e6) and len(column.counts) > 5 and column.share_like(_COMPACT) == 1


def read_order(column: Column, rules: ReadingRules) -> np.ndarray:
    """Give numbers that sort the rows by this column of times, and refuse it if that order is not certain."""
    are_digits = rules.reads_all_times and holds_numeric_dates(column, rules, is_time=True)
    is_number = column.is_numeric or column.holds_durations(rules)
    if is_number and not (are_digits or holds_dates(column, rules, is_time=True)):
        if rules.reads_all_times:
            _check_sorts_as_numbers(column)
        return column.numbers()
    dates = read_dates(column)
    has_zone = ~np.isnan(dates.offsets)
    if rules.reads_all_times and has_zone.any():
        column.refuse(
            ~has_zone,
            "has no zone, though other times do, so their order is not certain. Give all one, or none.",
        )
    return dates.days


def _check_sorts_as_numbers(column: Column) -> None:
    """Refuse digits that may well be dates of a form that does not sort."""
    advice = f"so mtg cannot tell the order of the rows. {_WRITE_YEAR_FIRST}."
    numbers = column.numbers()
    if 1900 < numbers.min() <= numbers.max() < 2100:
        months = {label.partition(".")[2] for label in column.counts}
        if months >= {"9", "11", "12"} and months <= set(map(str, range(1, 13))):
            column.refuse(
                column.filled, f"may be a year and a month, where .1 is January or October, {advice}"
            )
    elif 10_000 < numbers.min() <= numbers.max() < 320_000 and len(column.counts) > _FEWEST_DATES:
        cells = [f"{label:0>6}" for label in column.counts]
        # With the year first, the first two digits would take only a few values.
        if all(map(_YEAR_LAST_IN_SIX.fullmatch, cells)) and _count_at(cells, 0) > _count_at(cells, 4) / 2:
            column.refuse(column.filled, f"may be a date that ends in its year, {advice}")


def _count_at(cells: Sequence[str], start: int) -> int:
    return len({cell[start : start + 2] for cell in cells})


def read_dates(column: Column, order: str | None = None) -> Dates:
    """`order` is that of training. It decides where this column alone leaves doubt."""
    if _are_serial(column):
        days = column.numbers() - _SERIAL_OF_1970
        return Dates(days, np.full(len(days), np.nan))
    seconds = _seconds_since_1970(column)
    if seconds is not None:
        return Dates(seconds / (60 * MINUTES_OF_A_DAY), seconds * 0)
    codes = column.labels.codes
    spelled = pd.Series(column.labels.categories, dtype="str")
    offsets = _offsets(spelled)
    labels = (spelled if np.isnan(offsets).all() else spelled.str.replace(_ZONE, r"\1", regex=True)).tolist()
    labels = [
        label if _is_plain_iso(label) else respelled(label, with_digits=True) or label for label in labels
    ]
    iso = [label if _ISO.fullmatch(label) else None for label in labels]
    times = pd.to_datetime(pd.Series(iso, dtype=object), format="ISO8601", errors="coerce", utc=True)
    days = ((times - pd.Timestamp(0, unit="s", tz="UTC")) / pd.Timedelta(days=1)).to_numpy(float, copy=True)
    others = np.flatnonzero(np.isnan(days))
    readings = _readings([labels[position] for position in others], order)
    (order, best), *rivals = readings.items()
    days[others] = best
    advice = f"{_WRITE_YEAR_FIRST}, or add the column to --data.ignore."
    column.refuse(np.append(np.isnan(days), False)[codes], f"mtg cannot read as a date. {advice}")
    for rival, values in rivals:
        column.refuse(
            np.isin(codes, others[values != best]),
            f"may be {_ORDERS[order]} or {_ORDERS[rival]}, and no other cell settles that. {advice}",
        )
    return Dates(np.append(days, np.nan)[codes], np.append(offsets, np.nan)[codes], None if rivals else order)


def _is_plain_iso(label: str) -> bool:
    """This quick test spares most cells the search among the other spellings."""
    return label[4:5] == label[7:8] == "-" and label[10:11] != "/"


def _offsets(labels: pd.Series) -> np.ndarray:
    """Give the minutes by which each time is ahead of UTC, or NaN."""
    has_zone = labels.str.match(f".*{_ZONE}").to_numpy(bool)
    offsets = np.full(len(labels), np.nan)
    positions, zones = pd.factorize(labels[has_zone].str.replace(f".*{_ZONE}", r"\2", regex=True))
    offsets[has_zone] = np.array([_minutes_ahead(zone) for zone in zones], float)[positions]
    return offsets


def _minutes_ahead(zone: str) -> int:
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    return (60 * int(digits[:2]) + int(digits[2:])) * (-1 if "-" in zone else 1)


def _all_are_respelled(column: Column, with_digits: bool) -> bool:
    """The digits must be dates on the calendar, which a count that only looks like one is not."""
    if not (column.counts and all(respelled(label, with_digits) for label in column.counts)):
        return False
    spelled = [respelled(label, with_digits) or "" for label in column.counts]
    return not np.isnan(next(iter(_readings(spelled, None).values()))).any()


def _seconds_since_1970(column: Column) -> np.ndarray | None:
    """Read numbers of 1980 to 2099 in seconds, or in thousandths, millionths or billionths of one."""
    if not (column.filled.any() and column.is_numeric):
        return None
    first = column.part(np.flatnonzero(column.filled)[:1], column.name)
    if not re.fullmatch(r"\d{9,19}(\.\d+)?|\d(\.\d+)?e\+1\d", first.texts.iloc[0]):
        return None
    numbers = column.numbers()
    for per_second in (1, 1e3, 1e6, 1e9):
        if 3.15e8 < np.nanmin(numbers) / per_second <= np.nanmax(numbers) / per_second < 4.1e9:
            return None if _all_are_respelled(column, with_digits=True) else numbers / per_second
    return None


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
    return (60 * hour + minute + float((match["second"] or "0").replace(",", ".")) / 60) / MINUTES_OF_A_DAY
