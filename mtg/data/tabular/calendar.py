"""What a date says besides how late it is: its weekday, its season and its time of day."""

import numpy as np

PERIODS = {"season": 365.2425, "time of day": 1.0}  # in days
WAVES = np.array([1, 2])  # the second lets a peak be narrow, or come twice

WIDTHS = {"weekday": 7, "season": 2 * len(WAVES), "time of day": 2 * len(WAVES)}


def parts_of(days: np.ndarray) -> list[str]:
    """The parts that these training dates can teach. A cycle that they do not complete is only a trend."""
    distinct = np.unique(days)
    whole, span = np.unique(np.floor(distinct)), np.ptp(distinct)
    can_teach = {
        "weekday": span >= 7 and np.diff(whole).min() < 7,
        "season": span >= 360,
        "time of day": len(np.unique((distinct % 1).round(2))) > 2,
    }
    return [part for part, holds in can_teach.items() if holds]


def encoded_part(days: np.ndarray, part: str) -> np.ndarray:
    """Shape (rows, the part's width), with zeros for a missing date."""
    if part == "weekday":
        return np.floor(days[:, None]) % 7 == np.arange(7)
    angles = 2 * np.pi * WAVES * (days[:, None] / PERIODS[part] % 1)
    return np.nan_to_num(np.hstack([np.sin(angles), np.cos(angles)]))
