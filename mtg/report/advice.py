"""The advice in words: what to deploy, what it gains over the best simpler choice, and how sure that is."""

import math
from dataclasses import dataclass

import pandas as pd

from mtg.grouping import Grouping
from mtg.report.phrases import METRIC_NAMES, METRIC_STYLES, counted, p_equals, shown_as, spread
from mtg.studies.advice import Advice, Contest, gain
from mtg.studies.entries import MethodRuns
from mtg.studies.statistics import FEWEST_SEEDS, SMALLEST_GAIN
from mtg.studies.stored import Role
from mtg.studies.study import Study
from mtg.studies.verdict import repeats, typical_grouping

_MEASURES = {"total_error": "error", "relative_loss": "relative loss", "mean_loss": "mean loss"}


@dataclass(frozen=True)
class NamedGrouping:
    """A grouping under its heading."""

    name: str
    remark: str
    grouping: Grouping


def headline(study: Study) -> str:
    """What to deploy."""
    if not study.entries:
        return "No run has finished yet."
    advice = study.verdict.advice
    choice, contest = advice.choice, advice.contest
    if contest is None:
        return f"Of what was tried, use {_name(choice)}."
    if contest.is_won:
        return f"Grouping {'helps' if contest.outcome == 'clear' else 'probably helps'} here: use {choice}."
    if contest.outcome == "no gain":
        return "Grouping does not help here: use one model."
    return "Grouping is not shown to help here: use one model."


def reasons(study: Study) -> str:
    """The run to deploy, its result, its gain, and how sure that is."""
    if not study.entries:
        return ""
    advice = study.verdict.advice
    choice, contest, metric = advice.choice, advice.contest, shown_as(advice.choice.first.main_metric)
    test = result(metric, choice.total("test", metric))
    parts = [
        f"Over {counted(len(choice.runs), 'seed')}, {_name(choice)} has a {test} on test data.",
        f"Deploy {advice.run.folder.name}, its best run on validation data.",
    ]
    if contest:
        parts += [_comparison(contest), _certainty(contest), _doubt(contest), _unmatched(study)]
    else:
        parts.append(_lack(advice))
    if advice.costlier:
        lead = _difference(gain(advice.costlier, choice, "val"))
        parts.append(
            f"At a higher cost, the validation {_MEASURES[choice.criterion]} of {advice.costlier} is {lead}."
        )
    if study.unfinished:
        parts.append(f"This may change: {counted(len(study.unfinished), 'run')} did not finish.")
    return " ".join(filter(None, parts))


def result(metric: str, by_seed: pd.Series) -> str:
    """
    >>> result("mean_error", pd.Series([5.0, 7.0]))
    'mean error of 6.00 ± 1.41%'
    """
    name, unit = METRIC_NAMES[metric].removesuffix(" %"), "%" if METRIC_NAMES[metric].endswith("%") else ""
    return f"{name} of {spread(by_seed.mean(), by_seed.std(), METRIC_STYLES[metric])}{unit}"


def shown_grouping(study: Study) -> NamedGrouping | None:
    """The groups of the run to deploy, or else the best grouping's. None if the study has only baselines."""
    advice, best = study.verdict.advice, study.verdict.best
    if not advice.choice.is_baseline:
        grouping = advice.run.grouping
        return NamedGrouping(advice.run.folder.name, seeds_remark(advice.choice, grouping), grouping)
    if best.is_baseline:
        return None
    grouping, _ = typical_grouping(best)
    return NamedGrouping(str(best), seeds_remark(best, grouping), grouping)


def seeds_remark(entry: MethodRuns, grouping: Grouping) -> str:
    return f"on {repeats(entry, grouping)} of {counted(len(entry.runs), 'seed')}"


def _name(entry: MethodRuns) -> str:
    return "naive MTL" if entry.role is Role.ONE_MODEL else str(entry)


def _comparison(contest: Contest) -> str:
    grouping, rival = contest.grouping, contest.rival
    val, test = (gain(grouping, rival, split) for split in ("val", "test"))
    text = f"Against {_name(rival)}, the best simpler choice that costs no more, the "
    text += f"{_MEASURES[grouping.criterion]} of {grouping} is {_difference(val)} on validation data"
    return f"{text}." if math.isnan(test) else f"{text} and {_difference(test)} on test data."


def _difference(percent: float) -> str:
    if math.isnan(percent):
        return "not measured"
    return (
        "the same" if abs(percent) < 0.05 else f"{abs(percent):.1f}% {'lower' if percent > 0 else 'higher'}"
    )


def _certainty(contest: Contest) -> str:
    seeds, outcome = len(contest.gains), contest.outcome
    leads = f"the grouping leads on {(contest.gains > 0).sum()} of {counted(seeds, 'seed')}"
    tested = f"{leads} ({p_equals(contest.p_holm)})"
    if not seeds:
        return "This is untested: the two share no seed. Run both with the same --seeds."
    if not contest.grouping.first.margins["judged"].any():
        return "This is unsure: no task has enough validation labels to be judged."
    if outcome != "no gain" and contest.is_within_luck:
        return (
            f"That lead may be luck: picking each task's model on validation data can gain {contest.luck:.1f}% "
            "by itself. More validation data would tell."
        )
    if not contest.is_tested:
        return f"This is tentative: {leads}, and a test needs {FEWEST_SEEDS} (--seeds 0,1,2,3,4)."
    if outcome == "no gain":
        worthwhile = (contest.gains >= SMALLEST_GAIN).sum()
        text = f"It gains {SMALLEST_GAIN}% or more on {worthwhile or 'none'} of {seeds} seeds"
        return f"{text}, so more seeds may reveal a small gain." if worthwhile else f"{text}: they all agree."
    return {
        "clear": f"The gain is clear: {tested}.",
        "likely": f"The gain is likely, but not proven: {tested}. More seeds would tell.",
        "unproven": f"That lead may be noise: {tested}. More seeds would tell.",
    }[outcome]


def _doubt(contest: Contest) -> str:
    is_doubted = contest.is_won and gain(contest.grouping, contest.rival, "test") <= 0
    return "Test data does not confirm it." if is_doubted else ""


def _unmatched(study: Study) -> str:
    """Beating one model proves little if that model is K times cheaper."""
    advice = study.verdict.advice
    choice = advice.choice
    matched = any(entry.role is Role.EQUAL_COST and entry.groups == choice.groups for entry in study.entries)
    if choice.is_baseline or matched or (choice.first.data["own_examples"] and choice.naive):
        return ""
    return f"One model as costly as these {choice.groups} was not tried, and may do as well: add wide or ensemble."


def _lack(advice: Advice) -> str:
    if advice.choice.is_baseline:
        return "Whether grouping helps is unknown: add a grouping with K of 2 or more, and mtl beside it."
    return "Whether it beats one model is unknown: add mtl, and wide or ensemble."
