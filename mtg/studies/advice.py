"""What to deploy, as data. Held-out validation losses alone decide."""

import math
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from mtg.studies.entries import MethodRuns
from mtg.studies.gains import Gain, gain_over
from mtg.studies.statistics import FEWEST_SEEDS, LEVEL, SMALLEST_GAIN, holm
from mtg.studies.stored import Role, StoredRun

Outcome = Literal["clear", "no gain", "unproven"]


@dataclass(frozen=True, eq=False)
class Contest:
    """A grouping against the best single model that costs no more.

    Attributes:
        gain: The grouping's gain, with its interval.
        p_holm: `p`, allowing for every grouping of the study, since the best of many may lead by luck.
    """

    grouping: MethodRuns
    rival: MethodRuns
    gain: Gain
    p_holm: float

    # Rows that took part in a choice no longer judge it, so no gain is granted to luck.
    luck = 0.0
    is_within_luck = False

    @property
    def outcome(self) -> Outcome:
        """Grouping helps, one model is as good, or the data cannot tell."""
        if not self.can_be_judged:
            return "unproven"
        if self.gain.is_small:
            return "no gain"
        return "clear" if self.is_better and not self.is_just_the_mean else "unproven"

    @property
    def is_better(self) -> bool:
        """It says whether the K models clearly beat the rival, be it by their groups or by their mean."""
        is_clear = self.gain.is_clear and self.p_holm < LEVEL / 2
        return self.can_be_judged and not self.gain.is_small and is_clear

    @property
    def seeds_with_the_mean(self) -> int:
        """It counts the grouping's runs that answer every task by the plain mean of all models."""
        return sum(run.blend == "mean" for run in self.grouping.runs.values())

    @property
    def is_just_the_mean(self) -> bool:
        """It says whether at least half of the runs do, so that a gain is no evidence for the groups."""
        return 2 * self.seeds_with_the_mean >= len(self.grouping.runs)

    @property
    def can_be_judged(self) -> bool:
        return bool(self.grouping.first.margins["judged"].any())

    @property
    def gains(self) -> pd.Series:
        return self.gain.by_seed

    @property
    def p(self) -> float:
        return self.gain.p

    @property
    def is_won(self) -> bool:
        return self.outcome == "clear"

    @property
    def is_tested(self) -> bool:
        return len(self.gains) >= FEWEST_SEEDS


@dataclass(frozen=True, eq=False)
class Advice:
    """
    Attributes:
        choice: The entry to deploy.
        contest: What decided for or against grouping. None if the study lacks a grouping or a rival.
        costlier: A baseline that costs more than the choice, and is clearly better.
        cheaper: The cheapest single model that costs less than the choice, and is as good.
        yardstick: A model that is no network, and is clearly better than the choice.
    """

    choice: MethodRuns
    contest: Contest | None
    costlier: MethodRuns | None
    cheaper: MethodRuns | None = None
    yardstick: MethodRuns | None = None

    @property
    def run(self) -> StoredRun:
        """The choice's best seed on validation data."""
        return self.choice.best_run


def advise(ranking: list[MethodRuns]) -> Advice:
    """A grouping if it beats its rival, and otherwise one model. `ranking` has the best entry first."""
    groupings = [entry for entry in ranking if not entry.is_baseline]
    singles = [entry for entry in ranking if entry.is_one_predictor]
    contests = _contests(groupings, singles)
    contest: Contest | None
    if won := [contest for contest in contests if contest.is_won]:
        contest = _fewest_models(won)
        choice = contest.grouping
    elif contests:
        contest = contests[0]
        choice = contest.grouping if contest.is_better else _simplest(contest.rival)
    else:
        contest, choice = None, (groupings or [_simplest(entry) for entry in singles] or ranking)[0]
    costly = [entry for entry in ranking if entry.role in (Role.EQUAL_COST, Role.SINGLE_TASK)]
    costlier = next((entry for entry in costly if gain_over(entry, choice).is_clear), None)
    cheaper = [entry for entry in singles if _costs_less(entry, choice) and gain_over(choice, entry).is_small]
    yardsticks = [entry for entry in ranking if entry.role is Role.YARDSTICK]
    yardstick = next((entry for entry in yardsticks if gain_over(entry, choice).is_clear), None)
    return Advice(choice, contest, costlier, min(cheaper, key=_cost, default=None), yardstick)


def _contests(groupings: list[MethodRuns], singles: list[MethodRuns]) -> list[Contest]:
    pairs = [(entry, rival) for entry in groupings if (rival := _rival(entry, singles))]
    gains = [gain_over(*pair) for pair in pairs]
    adjusted = holm(pd.Series([gain.p for gain in gains]))
    return [Contest(*pair, gain, p) for pair, gain, p in zip(pairs, gains, adjusted, strict=True)]


def _rival(grouping: MethodRuns, singles: list[MethodRuns]) -> MethodRuns | None:
    return next((entry for entry in singles if entry.groups <= grouping.groups), None)


def _simplest(entry: MethodRuns) -> MethodRuns:
    """Naive MTL, unless the entry gains enough over it to be worth the trouble."""
    return entry.naive if entry.naive and gain_over(entry, entry.naive).estimate < SMALLEST_GAIN else entry


def _fewest_models(won: list[Contest]) -> Contest:
    """Of the winners, the one with the fewest models that the best of them does not clearly beat."""
    unbeaten = [contest for contest in won if not gain_over(won[0].grouping, contest.grouping).is_clear]
    return min(unbeaten, key=lambda contest: contest.grouping.groups)


def _cost(entry: MethodRuns) -> float:
    return entry.parameters if math.isnan(entry.flops) else entry.flops


def _costs_less(entry: MethodRuns, other: MethodRuns) -> bool:
    """By a tenth or more in FLOPs or in parameters, and no more in either. An unknown cost has no say."""
    ratios = pd.Series([entry.flops, entry.parameters]) / [other.flops, other.parameters]
    return bool(ratios.min() < 0.9 and ratios.max() <= 1)
