"""Tests between methods that ran on the same few seeds."""

from typing import Literal

import numpy as np
import pandas as pd

LEVEL = 0.05
FEWEST_SEEDS = 3  # two differences can agree by luck, and their spread then means nothing
CLEAR_MARGIN = 2  # standard errors
FEWEST_EXAMPLES = 10  # validation labels of a task: with fewer, a standard error is itself a guess
FEWEST_OF_A_CLASS = 3  # the same, of its minority class
SMALLEST_GAIN = 1  # in %: for a smaller one, naive MTL is advised over another single model
WORTHWHILE_GAIN = 2  # in %: an interval that lies below it says that the simpler choice is as good


def paired_p(differences: pd.Series, alternative: Literal["two-sided", "less"] = "two-sided") -> float:
    """The p-value of the paired t-test, or NaN with too few seeds. Seeds that one side lacks are NaN.

    >>> round(paired_p(pd.Series([-1.0, -2.0, -3.0])), 4), paired_p(pd.Series([-1.0, -2.0, None]))
    (0.0742, nan)
    """
    from scipy.special import stdtr  # a single run's page does without SciPy

    values = differences.dropna().to_numpy()
    seeds = len(values)
    if seeds < FEWEST_SEEDS:
        return np.nan
    if np.allclose(values, 0, atol=1e-12):
        return 1.0
    if np.allclose(values, values[0], rtol=1e-6, atol=0):
        # Error counts can differ by the same amount every time. That is no infinite t: count the signs.
        less, more = (0.5**seeds, 1.0) if values[0] < 0 else (1.0, 0.5**seeds)
    else:
        t = values.mean() / values.std(ddof=1) * np.sqrt(seeds)
        less, more = stdtr(seeds - 1, t), stdtr(seeds - 1, -t)
    return float(less if alternative == "less" else min(2 * less, 2 * more, 1.0))


def holm(p_values: pd.Series) -> pd.Series:
    """Raise p-values so that the chance of any false finding among them stays at the level.

    >>> holm(pd.Series([0.04, 0.01, None])).tolist()
    [0.04, 0.02, nan]
    """
    rising = p_values.astype(float).dropna().sort_values()
    return (rising * np.arange(len(rising), 0, -1)).cummax().clip(upper=1).reindex(p_values.index)
