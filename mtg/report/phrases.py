"""How numbers are written, in sentences and in tables alike."""

import math

import pandas as pd

UNDEFINED = "–"
METRIC_NAMES = {
    "mean_error": "mean error %",
    "total_error": "total error",
    "mean_loss": "mean loss",
    "relative_loss": "relative loss",
}
METRIC_STYLES = {"mean_error": ".2f", "total_error": ".2f", "mean_loss": "#.4g", "relative_loss": ".3f"}
TOTAL_ERROR = "Total error is the sum of the classification tasks' error rates in %."
RELATIVE_LOSS = "Relative loss is the mean over tasks of the loss divided by naive MTL's."


def shown_as(criterion: str) -> str:
    """The metric that a reader gets for a criterion: the mean error says more than its sum over tasks."""
    return "mean_error" if criterion == "total_error" else criterion


def number(value: float | None, style: str = "#.4g") -> str:
    """
    >>> number(0.25), number(-0.001, "+.2f"), number(None)
    ('0.2500', '+0.00', '–')
    """
    if value is None or pd.isna(value):
        return UNDEFINED
    text = format(value, style)
    return (format(0.0, style) if not text.strip("-0.") else text).removesuffix(".")


def spread(mean: float, deviation: float, style: str) -> str:
    """The deviation gets the decimals of the mean.

    >>> spread(0.17084, 0.00121, "#.4g"), spread(3.0, float("nan"), "+.2f")
    ('0.1708 ± 0.0012', '+3.00')
    """
    text = number(mean, style)
    if math.isnan(deviation):
        return text
    return f"{text} ± " + format(deviation, ".1e" if "e" in text else f".{len(text.partition('.')[2])}f")


def p_value(p: float) -> str:
    return "<0.001" if p < 0.001 else number(p, ".3f")


def p_equals(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p_value(p)}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quantity(count: float | None) -> str:
    """
    >>> quantity(123), quantity(999_800), quantity(12_345_678)
    ('123', '1M', '12.3M')
    """
    if count is None or pd.isna(count):
        return UNDEFINED
    rounded = float(f"{count:.3g}")
    units = ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k"), (0, ""))
    scale, unit = next(pair for pair in units if rounded >= pair[0])
    return f"{rounded / (scale or 1):g}{unit}"


def duration(seconds: float | None) -> str:
    """
    >>> duration(2.54), duration(61), duration(7200)
    ('2.5 s', '61 s', '2.0 h')
    """
    if seconds is None or pd.isna(seconds):
        return UNDEFINED
    if seconds >= 3600:
        return f"{seconds / 3600:.1f} h"
    return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"


def size(count: float | None) -> str:
    """Write a number of bytes.

    >>> size(12_345_678), size(4200)
    ('12.3 MB', '0.0042 MB')
    """
    return UNDEFINED if count is None else f"{float(f'{count / 1e6:.3g}'):,g} MB"


def latency(seconds: float | None, hardware: str | None) -> str:
    """Write a short time with the hardware that took it.

    >>> latency(0.001234, "NVIDIA L4")
    '1.2 ms on NVIDIA L4'
    """
    return UNDEFINED if seconds is None else f"{float(f'{1000 * seconds:.2g}'):,g} ms on {hardware}"
