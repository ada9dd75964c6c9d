"""How far a study's groupings can be trusted, as data. A part that the study cannot give is None."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from mtg.errors import InputError
from mtg.grouping import Grouping
from mtg.studies.advice import Advice, advise
from mtg.studies.entries import MethodRuns, find, ranked
from mtg.studies.gains import gain_over
from mtg.studies.statistics import LEVEL, holm, paired_p
from mtg.studies.stored import Role


@dataclass(frozen=True, eq=False)
class Verdict:
    """The evidence for a study's best grouping. Differences are of metrics where lower is better."""

    entries: list[MethodRuns]

    def __post_init__(self) -> None:
        if not self.entries:
            raise InputError("No run of this study has finished. Run its command again to finish them.")

    @property
    def is_optimistic(self) -> bool:
        """Whether a run lacks held-out losses, so that the rows which made the runs' choices also judge them."""
        return self.entries[0].blocks is None

    @cached_property
    def ranking(self) -> list[MethodRuns]:
        """Every entry, best first by its held-out loss."""
        return ranked(self.entries)

    @cached_property
    def advice(self) -> Advice:
        """What to deploy: a grouping only if it beats the best simpler choice of the same cost."""
        return advise(self.ranking)

    @property
    def best(self) -> MethodRuns:
        """The best grouping that is no baseline, or the best baseline if there is none."""
        return next((entry for entry in self.ranking if not entry.is_baseline), self.ranking[0])

    @property
    def learned(self) -> MethodRuns | None:
        """The best entry that found its groups anew on each seed: only such a one can vary across seeds."""
        return next((entry for entry in self.ranking if entry.is_learned and not entry.shares_a_search), None)

    @property
    def with_margins(self) -> MethodRuns | None:
        """The best entry whose models all learned every task. HOA and TAG train fixed groups in the end."""
        return next((entry for entry in self.ranking if entry.first.has_margins), None)

    @cached_property
    def chance(self) -> pd.DataFrame | None:
        """Each grouping against the random ones of its K, best first.

        `gain` is its % gain over them, with the 95% interval from `low` to `high`, and `p` is one-sided.
        It is `clear` if the interval lies above 0, also after allowing for every grouping (`p_holm`).
        `rank` places its mean held-out loss among the `random_runs`, from 1; a tie counts against it.
        `val_difference` and `test_difference` are of the `criterion`.
        """
        rows = []
        for entry in self.ranking:
            if not entry.is_baseline and (random := find(self.entries, Role.CHANCE, entry.groups)):
                gain, drawn = gain_over(entry, random), random.held_out[0]
                rows.append(
                    {
                        "method": entry.label,
                        "groups": entry.groups,
                        "rank": 1 + int((~(drawn > entry.held_out[0].mean() + 1e-12)).sum()),
                        "random_runs": len(drawn),
                        "val_difference": entry.total("val").mean() - random.total("val").mean(),
                        "test_difference": entry.total("test").mean() - random.total("test").mean(),
                        "p": gain.p,
                        "gain": gain.estimate,
                        "low": gain.low,
                        "high": gain.high,
                    }
                )
        return _judged(pd.DataFrame(rows), LEVEL / 2) if rows else None

    @cached_property
    def together(self) -> pd.DataFrame | None:
        """For each pair of tasks, the share of `learned`'s seeds in which one model serves both."""
        if self.learned is None or len(self.learned.runs) < 2:
            return None
        return co_occurrence(self.learned.by_task("group"))

    @cached_property
    def agreement(self) -> float | None:
        """The mean adjusted Rand index between two seeds of `learned`."""
        if self.learned is None or len(self.learned.runs) < 2:
            return None
        pairs = combinations(self.learned.runs.values(), 2)
        return float(np.mean([one.grouping.agreement(other.grouping) for one, other in pairs]))

    @cached_property
    def margins(self) -> pd.DataFrame | None:
        """By task, in `with_margins`: the mean `margin` and `standard_error`, and how often `clear`.

        Tasks that cannot be judged are never clear.
        """
        if self.with_margins is None:
            return None
        margins = pd.concat([run.margins for run in self.with_margins.runs.values()]).dropna(subset="loss")
        means = margins.groupby(level=0, sort=False)[["loss", "standard_error", "clear"]].mean()
        return means.rename(columns={"loss": "margin"})

    @cached_property
    def against_alone(self) -> pd.DataFrame | None:
        """By task, `best`'s test error (or else its loss) less `stl`'s, and if it is `clear`ly worse."""
        alone = find(self.entries, Role.SINGLE_TASK)
        if alone is None or alone is self.best:
            return None
        grouped, single = self.best.by_task("error_or_loss"), alone.by_task("error_or_loss")
        p_values = (single - grouped).apply(paired_p, alternative="less")
        differences = (grouped.mean() - single.mean()).round(12)
        tests = _judged(pd.DataFrame({"difference": differences, "p": p_values}).loc[grouped.columns])
        return tests.assign(clear=tests["clear"] & self.best.first.margins["judged"])

    @cached_property
    def sizes(self) -> list[MethodRuns]:
        """By K, the best label that ran at several, between `mtl` as K = 1 and `stl` as K = m."""
        labels = [entry.label for entry in self.ranking if not entry.is_baseline]
        label = next((label for label in labels if labels.count(label) > 1), self.best.label)
        ends = [find(self.entries, role) for role in (Role.ONE_MODEL, Role.SINGLE_TASK)]
        between = [
            entry for entry in self.entries if entry.label == label and entry.role is not Role.EQUAL_COST
        ]
        by_size = {entry.groups: entry for entry in [*ends, *between] if entry}
        return [by_size[groups] for groups in sorted(by_size)]

    @cached_property
    def smallest_k(self) -> int | None:
        """The smallest K among `sizes` that no larger one clearly beats. None where a gain has no interval."""
        if len(self.sizes) < 2:
            return None
        for position, entry in enumerate(self.sizes[:-1]):
            gains = [gain_over(larger, entry) for larger in self.sizes[position + 1 :]]
            p_values = holm(pd.Series([gain.p for gain in gains]))
            if not any(gain.is_clear and p < LEVEL / 2 for gain, p in zip(gains, p_values, strict=True)):
                return None if p_values.isna().any() else entry.groups
        return self.sizes[-1].groups


def co_occurrence(serving: pd.DataFrame) -> pd.DataFrame:
    """For each pair of tasks (columns), the fraction of seeds (rows) in which one model serves both."""
    counts = sum(seed[:, None] == seed for seed in serving.to_numpy())
    return pd.DataFrame(counts / len(serving), index=serving.columns, columns=serving.columns)


def steady_pairs(entry: MethodRuns) -> tuple[int, int]:
    """How many pairs of tasks share a model on every seed, and how many on none. It needs no m×m matrix."""
    patterns = Counter(map(tuple, entry.by_task("group").to_numpy().T))
    servers, sizes = np.array(list(patterns)), np.array(list(patterns.values()))
    apart = sum(
        size * sizes[(servers != pattern).all(axis=1)].sum()
        for pattern, size in zip(servers, sizes, strict=True)
    )
    return int((sizes * (sizes - 1)).sum() // 2), int(apart // 2)


def repeats(entry: MethodRuns, grouping: Grouping) -> int:
    """On how many seeds the entry has these groups, whichever models serve them."""
    return sum(_partition(run.grouping) == _partition(grouping) for run in entry.runs.values())


def _partition(grouping: Grouping) -> set[frozenset[str]]:
    return {frozenset(group) for group in grouping.groups if group}


def typical_grouping(entry: MethodRuns) -> tuple[Grouping, int]:
    """The commonest grouping over seeds, and its count. Of equals, the one that agrees most with the rest."""
    groupings = [run.grouping for run in entry.runs.values()]
    partitions = [_partition(grouping) for grouping in groupings]
    counts = [partitions.count(partition) for partition in partitions]
    commonest = [grouping for grouping, count in zip(groupings, counts, strict=True) if count == max(counts)]
    if len(commonest) == max(counts):
        return commonest[0], max(counts)
    return max(commonest, key=lambda one: sum(map(one.agreement, groupings))), max(counts)


def _judged(tests: pd.DataFrame, level: float = LEVEL) -> pd.DataFrame:
    adjusted = holm(tests["p"])
    return tests.assign(p_holm=adjusted, clear=adjusted < level)
