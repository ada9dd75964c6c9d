"""The advice in three sentences: the answer, the gain with its interval, and what to deploy."""

from dataclasses import dataclass

import pandas as pd

from mtg.errors import listed
from mtg.grouping import Grouping
from mtg.report.phrases import METRIC_NAMES, METRIC_STYLES, counted, number, quantity, spread
from mtg.studies.advice import Advice, Contest
from mtg.studies.entries import MethodRuns
from mtg.studies.gains import Gain, gain_on_test, gain_over
from mtg.studies.statistics import FEWEST_SEEDS
from mtg.studies.stored import Role, StoredRun
from mtg.studies.study import Study
from mtg.studies.verdict import repeats, typical_grouping

_ANSWERS = {
    "clear": "Grouping helps here",
    "no gain": "One model is as good here",
    "unproven": "The data cannot tell whether grouping helps",
}


@dataclass(frozen=True)
class NamedGrouping:
    """A grouping under its heading."""

    name: str
    remark: str
    grouping: Grouping


def headline(study: Study) -> str:
    if not study.entries:
        return "No run has finished yet."
    contest = study.verdict.advice.contest
    answer = _ANSWERS[contest.outcome] if contest else "Whether grouping helps is untested"
    return (
        f"{answer}, but this verdict is optimistic."
        if contest and study.verdict.is_optimistic
        else f"{answer}."
    )


def reasons(study: Study) -> str:
    if not study.entries:
        return ""
    advice = study.verdict.advice
    return f"{_evidence(advice.contest) if advice.contest else _lack(advice)} {_deployment(advice)}"


def cautions(study: Study) -> str:
    """What a reader should know before following the advice. Mostly, there is nothing."""
    if not study.entries:
        return ""
    advice, notes = study.verdict.advice, []
    if study.verdict.is_optimistic:
        notes.append(
            "The verdict is optimistic: some runs have no held-out losses, so it rests on the validation rows that "
            "also chose their epochs and models. For an honest one, repeat the study in a new --out."
        )
    if study.unfinished:
        notes.append(f"The advice may change: {counted(len(study.unfinished), 'run')} did not finish.")
    if (contest := advice.contest) and contest.is_better:
        if not any(
            entry.role is Role.EQUAL_COST and entry.groups == advice.choice.groups for entry in study.entries
        ):
            notes.append(
                f"One model of the same size was not tried, and may do as well: add {_wider(advice)}."
            )
        if (on_test := gain_on_test(contest.grouping, contest.rival)) <= 0:
            notes.append(f"Test data does not confirm the gain: there it is {_signed(on_test)}%.")
    if (advice.run.metrics["val"]["loss"] < 0).any():
        notes.append(
            "Some losses are negative. A gain is in % of a loss's distance from 0, so it looks larger where that is "
            "small: add any constant that your loss leaves out."
        )
    if advice.costlier:
        gain = with_interval(gain_over(advice.costlier, advice.choice))
        notes.append(f"If you can afford more, {advice.costlier} gains {gain} over this choice.")
    if advice.yardstick:
        notes.append(_better_forest(advice.yardstick, advice.choice))
    return " ".join(notes)


def _better_forest(forest: MethodRuns, choice: MethodRuns) -> str:
    run = forest.best_run
    arguments = ", ".join(f"{name}={value}" for name, value in run.results["tuned"]["settings"].items())
    return (
        f"Extra trees suit this table better than a network: they gain {with_interval(gain_over(forest, choice))} "
        f"over this choice. Deploy {run.folder.name}, or build them in scikit-learn, on standardised targets: "
        f"ExtraTreesRegressor({arguments}).fit(X, Y)."
    )


def with_interval(gain: Gain) -> str:
    """
    >>> with_interval(Gain(pd.Series([-0.3]), -1.4, 0.8)), with_interval(Gain(pd.Series([2.0])))
    ('−0.3% (95% interval −1.4 to 0.8)', '2.0%')
    """
    interval = "" if pd.isna(gain.low) else f" (95% interval {_signed(gain.low)} to {_signed(gain.high)})"
    return f"{_signed(gain.estimate)}%{interval}"


def what_would_settle(gain: Gain) -> str:
    if gain.by_seed.empty:
        return "run both with the same --seeds"
    if len(gain.by_seed) < FEWEST_SEEDS:
        return f"an interval needs {FEWEST_SEEDS} seeds or more (--seeds 0,1,2,3,4)"
    return "more seeds should settle it" if gain.needs_seeds else "it takes more validation rows to settle it"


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


def _evidence(contest: Contest) -> str:
    gain = contest.gain
    ours = f"{_in_words(contest.grouping.groups)} grouped models ({contest.grouping.label})"
    theirs = f"the best single model ({contest.rival.label})"
    if gain.by_seed.empty:
        return f"{ours} and {theirs} share no seed: {what_would_settle(gain)}."
    measured = f"{ours} gain {with_interval(gain)} in loss over {theirs}"
    if contest.outcome != "unproven":
        return f"{measured}."
    if not contest.can_be_judged:
        return f"{measured}, but every task needs more validation rows before it can be judged."
    if contest.is_better:
        seeds = f"{contest.seeds_with_the_mean} of {counted(len(contest.grouping.runs), 'seed')}"
        return f"{measured}, but on {seeds} they answer by their plain mean, so the gain may not come from the groups."
    if gain.is_clear:
        return f"{measured}, but the best of several groupings may lead by luck: try it alone, on new seeds."
    return f"{measured}; {what_would_settle(gain)}."


def _deployment(advice: Advice) -> str:
    is_open = advice.contest is None or advice.contest.outcome == "unproven"
    text = f"{'For now, deploy' if is_open else 'Deploy'} {_with_costs(advice.run)}"
    return (
        f"{text}, or {_with_costs(advice.cheaper.best_run)}, which is as good."
        if advice.cheaper
        else f"{text}."
    )


def _with_costs(run: StoredRun) -> str:
    flops, parameters = (run.results.get(name) for name in ("flops", "parameters"))
    costs = [f"{quantity(flops)} FLOPs per example" if flops else "FLOPs unknown"]
    costs += [f"{quantity(parameters)} parameters"] if parameters else []
    return f"{run.folder.name} ({listed(costs)})"


def _in_words(count: int) -> str:
    words = ["Two", "Three", "Four", "Five", "Six", "Seven", "Eight", "Nine", "Ten"]
    return words[count - 2] if 2 <= count <= 10 else f"{count:,}"


def _signed(percent: float) -> str:
    return number(percent, ".1f").replace("-", "−")


def _lack(advice: Advice) -> str:
    if advice.choice.is_baseline:
        return "To test it, add a grouping with K of 2 or more, and mtl beside it."
    return f"To test it, add mtl{' and' if advice.run.data['own_module'] else ','} {_wider(advice)}."


def _wider(advice: Advice) -> str:
    return "wide" if advice.run.data["own_module"] else "wide and ensemble"
