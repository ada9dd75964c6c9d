"""What one entry of a study gains over another, with an interval that counts the luck of rows and of seeds."""

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mtg.studies.entries import MethodRuns
from mtg.studies.statistics import FEWEST_SEEDS, LEVEL, WORTHWHILE_GAIN

_MANY_SEEDS = 20


@dataclass(frozen=True, eq=False)
class Gain:
    """The % by which an entry lowers another's held-out loss. What too few seeds or rows leave unknown is NaN.

    Attributes:
        by_seed: On each seed that the two share.
        low: The lower end of the 95% interval.
        high: Its upper end.
        p: One-sided: the chance of such a lead if there is no gain. It is below 0.025 where `low` is above 0.
        needs_seeds: Whether more seeds would settle an open question. If not, only more rows would.
    """

    by_seed: pd.Series = field(repr=False)
    low: float = math.nan
    high: float = math.nan
    p: float = math.nan
    needs_seeds: bool = True

    @property
    def estimate(self) -> float:
        return float(self.by_seed.mean())

    @property
    def is_small(self) -> bool:
        """The interval rules out a gain that is worth having."""
        return self.high < WORTHWHILE_GAIN

    @property
    def is_clear(self) -> bool:
        return self.low > 0 and not self.is_small


def gain_over(entry: MethodRuns, rival: MethodRuns) -> Gain:
    """The rows' variance is a jackknife over their blocks, and Satterthwaite's rule joins it to the seeds'.

    A seed's luck hardly carries from one method to another, so each entry's spread counts alone, as in Welch's
    test. Three seeds then give up to four degrees of freedom, where pairs would give two.
    """
    from scipy.stats import t  # a single run's page does without SciPy

    seeds = [seed for seed in entry.runs if seed in rival.runs]
    ours, theirs = (one.held_out.loc[seeds].to_numpy() for one in (entry, rival))
    gains = fall(ours, theirs) if seeds else np.empty((0, 1))
    by_seed, without_block = pd.Series(gains[:, 0], index=seeds, dtype=float), gains[:, 1:]
    count, blocks = without_block.shape
    if count < FEWEST_SEEDS or blocks == 1 or by_seed.isna().any():
        return Gain(by_seed, needs_seeds=count < FEWEST_SEEDS and blocks != 1)

    of_rows = of_both = 0.0
    if blocks:
        of_rows = (blocks - 1) * without_block.mean(axis=0).var()
        of_both = (blocks - 1) * (without_block - without_block.mean(axis=0)).var(axis=1).mean() / (count - 1)
    estimate = by_seed.mean()
    if by_seed.var() + of_rows < 1e-20:
        return Gain(by_seed, estimate, estimate, float(estimate <= 0))
    level = np.full(count, theirs[:, 0].mean())
    of_each = np.array([fall(losses[:, 0], level).var(ddof=1) / count for losses in (ours, theirs)])
    of_seeds = of_each.sum()
    variance = of_seeds + of_rows
    freedom = variance**2 / ((of_each**2).sum() / (count - 1) + of_rows**2 / max(blocks - 1, 1))
    margin = t.isf(LEVEL / 2, freedom) * math.sqrt(variance)

    # Part of the rows' variance is each seed's own noise on them, which more seeds average out too.
    many = max(_MANY_SEEDS, 2 * count)
    with_many = max(of_rows - of_both, 0) + (of_seeds + min(of_both, of_rows)) * count / many
    reach = t.isf(LEVEL / 2, min(many, blocks or many) - 1) * math.sqrt(with_many)
    settles = estimate - reach > 0 or estimate + reach < WORTHWHILE_GAIN
    p = t.sf(estimate / math.sqrt(variance), freedom)
    return Gain(by_seed, float(estimate - margin), float(estimate + margin), float(p), settles or not blocks)


def gain_on_test(entry: MethodRuns, rival: MethodRuns) -> float:
    """The same gain on test data, which only reports. NaN if the two share no seed."""
    seeds = [seed for seed in entry.runs if seed in rival.runs]
    ours, theirs = (one.test_loss[seeds].to_numpy() for one in (entry, rival))
    return float(fall(ours, theirs).mean()) if seeds else math.nan


def fall(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """In % of their mean over the seeds, which are the first axis. From a mean of 0, any rise counts as 100%."""
    unit = np.abs(theirs.mean(axis=0))
    return 100 * np.divide(theirs - ours, unit, out=np.sign(theirs - ours), where=unit > 0)
