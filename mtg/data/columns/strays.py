"""Numbers that lie apart from the rest of their column, as a code for "missing" such as -999 does."""

import numpy as np

_CODES = frozenset(sign * (10.0**digits - 1) for sign in (-1, 1) for digits in range(2, 10))
_FEWEST_OTHERS = 20
_FAR_SPANS, _FAR_SPANS_OF_A_CODE = 5, 0.5


def stray_value(values: np.ndarray, codes_only: bool = False) -> float | None:
    """The lowest or the highest value, if its gap to the others is wide beside their span.

    A row of nines needs less of a gap, and a negative one among values from 0 needs none.

    >>> [stray_value(np.append(np.arange(50.0), last)) for last in (-99, 60, 99, 400)]
    [-99.0, None, 99.0, 400.0]
    """
    for extreme in (float(np.fmin.reduce(values)), float(np.fmax.reduce(values))):
        is_code = extreme in _CODES
        if codes_only and not is_code:
            continue
        others = values[(values != extreme) & ~np.isnan(values)]
        if len(others) < _FEWEST_OTHERS or (low := others.min()) == (high := others.max()):
            continue
        spans = max(low - extreme, extreme - high) / (high - low)
        if spans > (_FAR_SPANS_OF_A_CODE if is_code else _FAR_SPANS) or (is_code and extreme < 0 <= low):
            return extreme
    return None
