"""A comparison's tables."""

from dataclasses import replace

import pandas as pd

from mtg.report.phrases import (
    METRIC_NAMES,
    METRIC_STYLES,
    RELATIVE_LOSS,
    TOTAL_ERROR,
    counted,
    duration,
    number,
    p_value,
    quantity,
    shown_as,
    spread,
)
from mtg.report.published import published_rows
from mtg.report.table import TextTable
from mtg.studies.entries import MethodRuns, find
from mtg.studies.statistics import FEWEST_SEEDS
from mtg.studies.stored import KindMetrics, Role, StoredRun
from mtg.studies.study import Study

_MOST_TASKS = 200
_GAINS = {
    "gain": (
        "Gain %",
        "+.2f",
        "Gain is the mean over tasks of the relative fall in error against naive MTL.",
    ),
    "loss_gain": ("Loss gain %", "+.2f", "Loss gain is the mean relative fall in loss against naive MTL."),
    "worst_loss_ratio": (
        "Worst vs stl",
        ".2f",
        "Worst vs stl is the highest ratio of a task's loss to stl's.",
    ),
    "delta_m": ("Δm %", "+.2f", "Δm is the mean relative change of the metrics from stl's: lower is better."),
}


def stored_runs(study: Study) -> list[StoredRun]:
    return [run for entry in study.entries for run in entry.runs.values()]


def setting(study: Study) -> str:
    runs = stored_runs(study)
    seeds = study.runs["seed"].nunique()
    return (
        f"{counted(len(runs), 'run')} of {counted(len(runs[0].tasks), 'task')}, over {counted(seeds, 'seed')}"
    )


def summary_tables(study: Study, *, narrow: bool = False) -> list[TextTable]:
    """Each label and K: its results and costs, then its gains. The narrow tables fit 80 columns."""
    summary = study.summary.sort_values("groups", kind="stable")
    advised = list(summary.index).index(study.entries.index(study.verdict.advice.choice))
    names = {"Method": list(summary["method"]), "K": list(summary["groups"])}
    tables = [TextTable.of("Measured here", *_results(study, summary, names, narrow), advised)]
    columns, notes = _gains(study, summary, narrow)
    if columns:
        tables.append(TextTable.of("Gains", names | columns, " ".join(notes), advised))
    return tables


def brief_table(study: Study) -> TextTable:
    """The first of the `summary_tables`, with a short note."""
    loss = "relative loss" if study.entries[0].is_judged_relatively else "loss"
    note = f"Test results over n seeds. Val is the validation {loss}, which chooses."
    return replace(summary_tables(study, narrow=True)[0], note=note)


def _results(
    study: Study, summary: pd.DataFrame, names: dict[str, list], narrow: bool
) -> tuple[dict[str, list], str]:
    first, columns = study.entries[0], dict(names)
    # Published figures are total errors, so ours stand beside them in that unit.
    leading = "total_error" if published_rows(stored_runs(study)) else shown_as(first.first.main_metric)
    judging = "relative_loss" if first.is_judged_relatively else "mean_loss"
    for metric in [leading] if narrow else dict.fromkeys([leading, "mean_error", "total_error", "mean_loss"]):
        if summary[metric].notna().any():
            columns[METRIC_NAMES[metric].capitalize()] = _with_spread(summary, metric, METRIC_STYLES[metric])
    val = [study.entries[position].held_out[0].mean() for position in summary.index]
    columns["Val"] = [number(mean, METRIC_STYLES[judging]) for mean in val]
    columns["n"] = list(summary["seeds"])
    if summary["flops"].notna().any():
        columns["FLOPs"] = [quantity(count) if count > 0 else "unknown" for count in summary["flops"]]
    columns["Params"] = [quantity(count) for count in summary["parameters"]]
    columns["Time"] = [duration(seconds) for seconds in summary["seconds"]]
    held_out = "" if study.verdict.is_optimistic else "held-out "
    notes = {
        "Test results, as mean ± s.d. over n seeds.": True,
        TOTAL_ERROR: "Total error" in columns,
        f"Val is the {held_out}validation {METRIC_NAMES[judging]}, which chooses.": True,
        RELATIVE_LOSS: judging == "relative_loss",
        "An equal-cost baseline stands at the K whose cost it matches.": find(study.entries, Role.EQUAL_COST),
        "FLOPs are for one example.": "FLOPs" in columns,
        "Time includes any search.": True,
    }
    return columns, " ".join(note for note, applies in notes.items() if applies)


def _gains(study: Study, summary: pd.DataFrame, narrow: bool) -> tuple[dict[str, list], list[str]]:
    columns, notes = {}, []
    if summary["held_out_gain_low"].notna().any():
        rows = summary[["held_out_gain", "held_out_gain_low", "held_out_gain_high"]].to_numpy()
        columns["Val gain %"] = [_with_interval(*row) for row in rows]
        notes.append(
            "Val gain is the fall in Val against naive MTL, with its 95% interval. The rest is of test data."
        )
    has_errors = any(kind.accuracy for kind, _ in study.entries[0].first.kinds)
    for name, (heading, style, note) in _GAINS.items():
        if summary[name].notna().any() and (has_errors or name != "gain"):  # else it is the loss gain
            means = [number(mean, style) for mean in summary[name]]
            columns[heading] = means if narrow else _with_spread(summary, name, style)
            notes.append(note)
    criterion = study.entries[0].criterion
    p_values = summary[f"p_{'loss_gain' if criterion == 'relative_loss' else criterion}_holm"]
    if p_values.notna().any():
        columns["p"] = [p_value(p) for p in p_values]
        notes.append(
            f"p tests the test {METRIC_NAMES[criterion].removeprefix('total ')} against {study.reference} at the "
            "same K, or else at its best K: a t-test paired by seed, with Holm's correction."
        )
    elif summary["against"].notna().any():
        notes.append(f"A significance test needs {FEWEST_SEEDS} shared seeds or more.")
    return columns, notes


def _with_spread(summary: pd.DataFrame, name: str, style: str) -> list[str]:
    return [spread(*pair, style) for pair in zip(summary[name], summary[f"{name}_std"], strict=True)]


def _with_interval(gain: float, low: float, high: float) -> str:
    return number(gain, "+.1f") + (f" ({number(low, '.1f')}, {number(high, '.1f')})" if low < high else "")


def task_tables(study: Study, entries: list[MethodRuns], title: str = "") -> list[TextTable]:
    """Under these entries, each task's mean of the test metrics that sum its kind up."""
    tables = []
    for kind, all_tasks in study.entries[0].first.kinds:
        tasks, note = _listed_tasks(study, all_tasks)
        for name in _leading_metrics(kind):
            column, columns = kind.columns[name], {"Task": list(tasks)}
            for entry in entries:
                label = entry.label if title and entry.label != "Task" else str(entry)
                means = column.scale * entry.by_task(name).mean()[tasks]
                columns[label] = [number(mean, column.style) for mean in means]
            tables.append(
                TextTable.of(f"{kind.title}: test {column.heading}{title}, mean over seeds", columns, note)
            )
    return tables


def _leading_metrics(kind: KindMetrics) -> list[str]:
    """R², where there is one, reads alike for all tasks, whatever their units."""
    return ["r2"] if "r2" in kind.columns else kind.summary_metrics[:2] or [next(iter(kind.columns))]


def _listed_tasks(study: Study, tasks: pd.Index) -> tuple[pd.Index, str]:
    """The tasks that a table has room for, and what it says of the others."""
    if len(tasks) <= _MOST_TASKS:
        return tasks, ""
    gains = study.task_gains(study.verdict.best).mean()[tasks].sort_values(kind="stable")
    which = f"{_MOST_TASKS} that gain least" if gains.notna().any() else f"first {_MOST_TASKS}"
    return gains.index[:_MOST_TASKS], f"Of {len(tasks):,} tasks, the {which}. tasks.csv has them all."


def task_tables_by_size(study: Study) -> list[TextTable]:
    """A table for each K, since one of all entries would be too wide. Naive MTL and STL are in each."""
    always = [entry for entry in study.entries if entry.groups == 1 or entry.role is Role.SINGLE_TASK]
    others = [entry for entry in study.entries if entry not in always]
    tables = []
    for groups in sorted({entry.groups for entry in others}):
        entries = [entry for entry in others if entry.groups == groups] + always
        tables += task_tables(study, entries, f" at K = {groups}")
    return tables or task_tables(study, always)


def chance_table(study: Study) -> TextTable | None:
    chance = study.verdict.chance
    if chance is None:
        return None
    criterion = study.entries[0].criterion
    style = "+.2f" if criterion == "total_error" else "+.4f"
    columns = {
        "Method": list(chance["method"]),
        "K": list(chance["groups"]),
        "Rank": [f"{row['rank']} of {row['random_runs'] + 1}" for _, row in chance.iterrows()],
        "Val gain %": [_with_interval(*row) for row in chance[["gain", "low", "high"]].to_numpy()],
        "Test − random": [number(difference, style) for difference in chance["test_difference"]],
        "p alone": [p_value(p) for p in chance["p"]],
        "p corrected": [p_value(p) for p in chance["p_holm"]],
    }
    note = (
        "The rank places the mean Val among the random runs of the same K. The gain over them has its 95% interval, "
        f"and p is one-sided. The test difference is of the {METRIC_NAMES[criterion]}, and below 0 is better."
    )
    definition = {"total_error": TOTAL_ERROR, "relative_loss": RELATIVE_LOSS}.get(criterion, "")
    return TextTable.of("Against random groupings", columns, f"{note} {definition}".strip())


def trust_table(study: Study) -> TextTable | None:
    """By task: its margin, and how it does against a model of its own."""
    verdict, (tasks, cut) = study.verdict, _listed_tasks(study, pd.Index(study.entries[0].first.tasks))
    columns, notes = {"Task": list(tasks)}, []
    if verdict.margins is not None:
        margins = verdict.margins.drop(verdict.best.first.unjudged, errors="ignore").reindex(tasks)
        columns["Margin"] = [number(margin, ".4f") for margin in margins["margin"]]
        columns["± s.e."] = [number(error, ".4f") for error in margins["standard_error"]]
        columns["Clear on seeds"] = [number(fraction, ".0%") for fraction in margins["clear"]]
        notes.append(f"The margin is the next best model's extra validation loss, in {verdict.with_margins}.")
    if verdict.against_alone is not None:
        alone = verdict.against_alone.reindex(tasks)
        columns["Cost of sharing"] = [number(difference, "+.3f") for difference in alone["difference"]]
        columns["p worse"] = [p_value(p) for p in alone["p_holm"]]
        notes.append(
            f"“Cost of sharing” is the test error in points, or else the loss, of {verdict.best} "
            "less that of stl: above 0, the task does better alone."
        )
    return (
        TextTable.of("Margins, and training alone", columns, " ".join([*notes, cut]).strip())
        if notes
        else None
    )
