"""The verdict in plain sentences. Where the study cannot give a part, they say what it lacks."""

import pandas as pd

from mtg.errors import listed
from mtg.report import advice
from mtg.report.phrases import counted, number, shown_as
from mtg.report.run_summary import cannot_be_judged
from mtg.studies.entries import MethodRuns, Unfinished, find
from mtg.studies.gains import gain_over
from mtg.studies.statistics import CLEAR_MARGIN, FEWEST_SEEDS, WORTHWHILE_GAIN
from mtg.studies.stored import Role
from mtg.studies.study import Study
from mtg.studies.verdict import Verdict, steady_pairs, typical_grouping

_MORE_SEEDS = f"needs {FEWEST_SEEDS} seeds or more that both sides share (--seeds 0,1,2,3,4)"
_MOST_FAILURES_QUOTED = 3


def sentences(study: Study) -> dict[str, str]:
    """By topic, the answer first."""
    answer = {"Answer": f"{advice.headline(study)} {advice.reasons(study)}".strip()}
    return answer | ({"Caution": text} if (text := advice.cautions(study)) else {}) | findings(study)


def findings(study: Study) -> dict[str, str]:
    """By topic, all but the answer and its cautions."""
    progress = _progress(study.entries, study.unfinished)
    if not study.entries:
        return progress
    verdict = study.verdict
    gain = study.task_gains(verdict.best).mean(axis="columns")
    by_topic = {
        "Best grouping": f"{_winner(verdict, gain)} {_trust(verdict)}{_better_baseline(verdict)}",
        "Against chance": _chance(verdict),
        "Across seeds": _stability(verdict),
        "Margins": _margins(verdict),
        "Against training alone": _alone(verdict),
        "How many models": _smallest_k(verdict),
    }
    return by_topic | cannot_be_judged(verdict.best.first) | progress


def _progress(entries: list[MethodRuns], unfinished: list[Unfinished]) -> dict[str, str]:
    failed = [run for run in unfinished if run.error]
    notes = {}
    if unfinished:
        parts = [f"Runs left out: {len(failed)} failed, {len(unfinished) - len(failed)} pending."]
        parts += [f"{run.folder}: {str(run.error).rstrip('.')}." for run in failed[:_MOST_FAILURES_QUOTED]]
        notes["Incomplete"] = " ".join([*parts, "Repeat the study's command to finish it."])
    if len({frozenset(entry.runs) for entry in entries}) > 1:
        notes["Unequal seeds"] = "The means rest on different seeds. A test uses those that both sides share."
    return notes


def _winner(verdict: Verdict, gain: pd.Series) -> str:
    best, metric = verdict.best, shown_as(verdict.best.first.main_metric)
    test = best.total("test", metric)
    text = f"{best} is the best {'' if best.is_baseline else 'grouping '}on validation data"
    text = text if len(verdict.entries) > 1 else f"{best} is the only entry"
    text += f", with a test {advice.result(metric, test)}"
    if gain.notna().any() and best is not best.naive:
        text += (
            f" and a {'gain' if gain.mean() >= 0 else 'loss'} of {abs(gain.mean()):.2f}% against naive MTL"
        )
    return f"{text}." if best.naive else f"{text}. Its gain is unknown without mtl."


def _better_baseline(verdict: Verdict) -> str:
    leader = verdict.ranking[0]
    return (
        "" if leader is verdict.best else f" The baseline {leader} does as well or better on validation data."
    )


def _trust(verdict: Verdict) -> str:
    chance, best = verdict.chance, verdict.best
    if chance is None or chance["p"].isna().all():
        return "Whether any grouping beats chance is untested."
    leader, winners = chance.iloc[0], chance[chance["clear"]]
    is_best = (leader["method"], leader["groups"]) == (best.label, best.groups)
    if is_best and leader["clear"]:
        return f"It clearly beats random groupings{_doubt(leader)}."
    lead = "It leads every random grouping tried, but that may be luck. "
    lead = lead if is_best and leader["rank"] == 1 else ""
    if winners.empty:
        return f"{lead}The data shows no grouping clearly better than chance."
    winner = winners.iloc[0]
    lead = lead or "It is not shown to beat chance. "
    return f"{lead}{winner['method']} at K = {winner['groups']} clearly beats chance{_doubt(winner)}."


def _doubt(winner: pd.Series) -> str:
    return "" if winner["test_difference"] < 0 else " on validation data, but not on test data"


def _chance(verdict: Verdict) -> str:
    chance, best = verdict.chance, verdict.best
    if best.is_baseline:
        return "The study holds baselines only. Add a method or a grouping with K of 2 or more."
    random = find(verdict.entries, Role.CHANCE, best.groups)
    if chance is None or random is None:
        return f"Unknown at K = {best.groups}: {_add('random')}."
    gain = gain_over(best, random)
    if gain.by_seed.empty:
        return f"Unknown: a test {_MORE_SEEDS}."
    text = f"{best} gains {advice.with_interval(gain)} over random groupings."
    if pd.isna(gain.p):
        return (
            f"{text} A test {_MORE_SEEDS}."
            if gain.needs_seeds
            else f"{text} A test needs more validation rows."
        )
    if chance["clear"].any():
        winners = [f"{row.method} at K = {row.groups}" for row in chance[chance["clear"]].itertuples()]
        return f"{text} Clearly better than chance: {listed(winners)}."
    if gain.low > 0:
        return f"{text} The best of {chance['p'].count()} groupings could lead by luck."
    if gain.is_small:
        return f"{text} A random grouping is as good."
    return f"{text} A random grouping may do as well; {advice.what_would_settle(gain)}."


def _stability(verdict: Verdict) -> str:
    learned = verdict.learned
    if learned is None:
        return "No method here learns its groups anew on each seed, so there is nothing to vary."
    if len(learned.runs) < 2:
        return f"Unknown: {learned} ran on one seed, and this needs two or more (--seeds 0,1,2,3,4)."
    seeds, repeats = len(learned.runs), typical_grouping(learned)[1]
    if repeats == seeds:
        return f"{learned} found the same groups on all {seeds} seeds."
    (always, never), tasks = steady_pairs(learned), len(learned.first.tasks)
    found = (
        f"the same groups on {repeats} of {seeds} seeds"
        if repeats > 1
        else f"other groups on each of {seeds} seeds"
    )
    return (
        f"{learned} found {found} (mean adjusted Rand index {number(verdict.agreement, '.2f')}: "
        f"1 is the same, 0 is chance). Of {counted(tasks * (tasks - 1) // 2, 'pair')} of tasks, "
        f"{always:,} always share a model and {never:,} never do."
    )


def _margins(verdict: Verdict) -> str:
    margins = verdict.margins
    if margins is None or verdict.with_margins is None:
        return "Unknown: margins need a method that trains every model on every task, such as stch-set."
    unclear = margins.index[margins["clear"] <= 0.5]
    close = unclear.difference(verdict.with_margins.first.unjudged, sort=False)
    text = (
        f"Under {verdict.with_margins}, {len(margins) - len(unclear):,} of {counted(len(margins), 'task')} "
        f"prefer their model to the next best by over {CLEAR_MARGIN} standard errors, on most seeds."
    )
    return f"{text} Close calls: {listed(close)}." if len(close) else text


def _alone(verdict: Verdict) -> str:
    alone, best = verdict.against_alone, verdict.best
    if alone is None:
        return (
            "The best entry trains every task alone."
            if best.role is Role.SINGLE_TASK
            else f"Unknown: {_add('stl')}."
        )
    worse = alone[alone["difference"] > 0].sort_values("p_holm")
    if worse.empty:
        return f"Under {best}, no task does worse on test data than with a model of its own."
    text = f"Under {best}, worse on test data than with a model of their own: {listed(worse.index)}."
    if worse["p"].isna().all():
        return f"{text} A test {_MORE_SEEDS}."
    if not worse["clear"].any():
        return f"{text} None of these is beyond the seeds' noise."
    return f"{text} Beyond the seeds' noise: {listed(worse.index[worse['clear']])}."


def _smallest_k(verdict: Verdict) -> str:
    sizes, smallest = verdict.sizes, verdict.smallest_k
    if len(sizes) < 2:
        return "Unknown: this needs finished runs at several K (--groups 2,3,4), or of mtl."
    if smallest is None:
        return f"Unknown: a test between sizes {_MORE_SEEDS}."
    tried = listed(f"{entry.groups} ({entry.label})" for entry in sizes)
    enough = next(entry for entry in sizes if entry.groups == smallest)
    if enough is sizes[-1]:
        gain = advice.with_interval(gain_over(enough, sizes[-2]))
        return (
            f"K = {smallest} is the best size: it gains {gain} over K = {sizes[-2].groups}. Tried: {tried}."
        )
    gains = {entry.groups: gain_over(entry, enough) for entry in sizes if entry.groups > smallest}
    size, widest = max(gains.items(), key=lambda item: item[1].high)
    if widest.is_small:
        text = f"K = {smallest} is enough: no larger K gains {WORTHWHILE_GAIN}%."
    else:
        text = f"No larger K is shown to beat K = {smallest}."
    return f"{text} K = {size} gains {advice.with_interval(widest)}. Tried: {tried}."


def _add(baseline: str) -> str:
    return f"this needs finished runs of {baseline} (compare's --methods, or evaluate's --baselines)"
