"""Periods and dates of digits, respelled as the dates on which they start."""

import re
from datetime import date

_YEAR = r"(?P<year>(19|20)\d\d)"
_MONTH = r"(?P<month>0[1-9]|1[0-2])"
_DAY = r"(?P<day>0[1-9]|[12]\d|3[01])"
_PERIODS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_YEAR}[-/ ]?Q(?P<quarter>[1-4])",
        rf"Q(?P<quarter>[1-4])[-/ ]?{_YEAR}",
        rf"{_YEAR}[- ]?W(?P<week>[0-4]?\d|5[0-3])",
        rf"{_YEAR}[- ]?M(?P<month>0?[1-9]|1[0-2])",
        rf"{_YEAR}-{_MONTH}-{_DAY}/\d{{4}}-\d\d-\d\d",  # a week, as pandas prints it
    )
]
# These are plain numbers too, so they are dates only in a column that is known to hold times.
_OF_DIGITS = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}{_MONTH}({_DAY}((?P<hour>[01]\d|2[0-3])((?P<minute>[0-5]\d)(?P<second>[0-5]\d)?)?)?)?",
        rf"(?P<first>[0-3]?\d)(?P<middle>[0-3]\d){_YEAR}",
        r"(?P<month>0?[1-9]|1[0-2])\.(?P<year>19\d\d?|20\d\d?|2)",  # a number has lost the zeros at its end
        rf"{_YEAR}\.(?P<month>0[1-9]|1[12]|(?P<october>10?))",
    )
]


def respelled(cell: str, with_digits: bool) -> str | None:
    """Give a period, or a date of digits, with separators. Any other cell gives None.

    >>> [respelled(cell, True) for cell in ("2024Q2", "2024-W01", "3.2024", "25032021", "2024030114", "17")]
    ['2024-04-01', '2024-01-01', '2024-03-01', '25.03.2021', '2024-03-01 14:00:00', None]
    """
    match = next(filter(None, (form.fullmatch(cell) for form in _PERIODS + _OF_DIGITS * with_digits)), None)
    if match is None:
        return None
    parts = {name: text for name, text in match.groupdict().items() if text}
    year = int(parts["year"].ljust(4, "0"))
    if "first" in parts:  # the column's other cells say which of the two is the day
        return f"{parts['first']:0>2}.{parts['middle']}.{year}"
    if "week" in parts:
        return str(
            date.fromordinal(date.fromisocalendar(year, 1, 1).toordinal() + 7 * (int(parts["week"]) - 1))
        )
    month = 10 if "october" in parts else int(parts.get("month") or 3 * int(parts["quarter"]) - 2)
    day = f"{year}-{month:02}-{parts.get('day', '01')}"
    return (
        f"{day} {parts['hour']}:{parts.get('minute', '00')}:{parts.get('second', '00')}"
        if "hour" in parts
        else day
    )
