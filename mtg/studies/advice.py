"""What to deploy, as data. Validation data alone decides."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from mtg.studies.entries import MethodRuns, find
from mtg.studies.statistics import FEWEST_SEEDS, LARGE_GAIN, LEVEL, SMALLEST_GAIN, holm, paired_p
from mtg.studies.stored import Role, StoredRun

Outcome = Literal["clear", "likely", "unproven", "no gain"]


@dataclass(frozen=True, eq=False)
class Contest:
    """A grouping against a simpler choice that costs no more.

    Attributes:
        gains: By shared seed, the % by which the grouping lowers the rival's validation criterion.
        luck: The % that picking each task's model on validation data could have gained by itself.
        p: The one-sided paired test on validation data.
        p_holm: The same, allowing for every grouping of the study.
    """

    grouping: MethodRuns
    rival: MethodRuns
    gains: pd.Series = field(repr=False)
    luck: float
    p: float
    p_holm: float

    @property
    def outcome(self) -> Outcome:
        if self.gains.empty:
            return "unproven"
        if self.gains.mean() < SMALLEST_GAIN:
            return "no gain"
        if self.is_within_luck or not self.grouping.first.margins["judged"].any():
            return "unproven"
        if self.p_holm < LEVEL:
            return "clear"
        return "likely" if self.p < LEVEL or self.gains.min() - self.luck >= LARGE_GAIN else "unproven"

    @property
    def is_within_luck(self) -> bool:
        return self.gains.mean() - self.luck < SMALLEST_GAIN

    @property
    def is_won(self) -> bool:
        return self.outcome in ("clear", "likely")

    @property
    def is_tested(self) -> bool:
        return len(self.gains) >= FEWEST_SEEDS


@dataclass(frozen=True, eq=False)
class Advice:
    """
    Attributes:
        choice: The entry to deploy.
        contest: What decided for or against grouping. None if the study lacks a grouping or a rival.
        costlier: A baseline that costs more than the choice, and does better on validation data.
    """

    choice: MethodRuns
    contest: Contest | None
    costlier: MethodRuns | None

    @property
    def run(self) -> StoredRun:
        """The choice's best seed on validation data."""
        return self.choice.runs[self.choice.total("val").sort_values(kind="stable").index[0]]


def advise(ranking: list[MethodRuns]) -> Advice:
    """A grouping if it beats its rival, and otherwise one model. `ranking` has the best entry first."""
    groupings = [entry for entry in ranking if not entry.is_baseline]
    contests = _contests([(entry, rival) for entry in groupings if (rival := _rival(entry, ranking))])
    contest: Contest | None
    if won := [contest for contest in contests if contest.is_won]:
        contest = _fewest_models(won)
        choice = contest.grouping
    elif contests:
        contest = contests[0]
        choice = _simplest(contest.rival)
    else:
        single = [_simplest(entry) for entry in ranking if _is_one_predictor(entry)]
        contest, choice = None, (groupings or single or ranking)[0]
    costly = [entry for entry in ranking if entry.role in (Role.EQUAL_COST, Role.SINGLE_TASK)]
    ahead = [entry for entry in costly if gain(entry, choice, "val") >= SMALLEST_GAIN]
    return Advice(choice, contest, ahead[0] if ahead else None)


def gain(entry: MethodRuns, rival: MethodRuns, split: str) -> float:
    """The % by which the entry lowers the rival's criterion, on the seeds that they share if there are any."""
    by_seed = _gains(entry, rival, split)
    if len(by_seed):
        return float(by_seed.mean())
    return float(_fall(entry.total(split), rival.total(split).mean()).mean())


def _contests(pairs: list[tuple[MethodRuns, MethodRuns]]) -> list[Contest]:
    p_values = pd.Series([paired_p(one.total("val") - other.total("val"), "less") for one, other in pairs])
    return [
        Contest(entry, rival, _gains(entry, rival, "val"), _luck(entry), p, p_holm)
        for (entry, rival), p, p_holm in zip(pairs, p_values, holm(p_values), strict=True)
    ]


def _rival(grouping: MethodRuns, ranking: list[MethodRuns]) -> MethodRuns | None:
    # Where tasks have their own examples, a prediction runs one of the K models: it costs what one does.
    own_examples = grouping.first.data["own_examples"] and find(ranking, Role.ONE_MODEL)
    budget = 1 if own_examples else grouping.groups
    return next((entry for entry in ranking if _is_one_predictor(entry) and entry.groups <= budget), None)


def _is_one_predictor(entry: MethodRuns) -> bool:
    return entry.groups == 1 or entry.role is Role.EQUAL_COST


def _simplest(entry: MethodRuns) -> MethodRuns:
    """Naive MTL, unless the entry gains enough over it to be worth the cost."""
    return entry if entry.naive is None or gain(entry, entry.naive, "val") >= SMALLEST_GAIN else entry.naive


def _fewest_models(won: list[Contest]) -> Contest:
    """Of the winners, the one with the fewest models that the best of them does not beat in turn."""
    best = won[0].grouping
    unbeaten = [contest for contest in won if not _contests([(best, contest.grouping)])[0].is_won]
    return min(unbeaten, key=lambda contest: contest.grouping.groups)


def _gains(entry: MethodRuns, rival: MethodRuns, split: str) -> pd.Series:
    own, other = (total.dropna() for total in (entry.total(split), rival.total(split)))
    own, other = own.align(other, join="inner")
    return _fall(own - other + other.mean(), other.mean())


def _fall(values: pd.Series, reference: float) -> pd.Series:
    """In %. From a reference of 0, any rise counts as 100%."""
    return 100 * ((reference - values) / abs(reference) if reference else -np.sign(values))


def _luck(entry: MethodRuns) -> float:
    """The best of K equal models leads by up to a standard error, so each close call is granted one."""
    by_seed = []
    for run in entry.runs.values():
        loss = run.metrics["val"]["loss"].abs()
        relative = (run.margins["standard_error"] / loss.where(loss > 0))[run.close_calls]
        by_seed.append(100 * relative.sum() / max(run.margins["judged"].sum(), 1))
    return float(np.mean(by_seed))
