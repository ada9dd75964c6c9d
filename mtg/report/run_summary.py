"""What a single run has to say, in sentences and tables."""

from typing import Any

import pandas as pd

from mtg.errors import listed
from mtg.report.phrases import UNDEFINED, counted, duration, latency, number, quantity, size
from mtg.report.table import TextTable
from mtg.studies.statistics import CLEAR_MARGIN, FEWEST_EXAMPLES, FEWEST_OF_A_CLASS
from mtg.studies.stored import Role, StoredRun

_USEFUL_AUROC = 0.6
_MOST_TASKS_ALONE = 60  # beyond, one model per task is too dear to suggest
_BLENDS = {
    "soft": "Each model counts in a task's answer as much as it trained that task.",
    "half": "A task's answer is half the mean of all models, and half the models that trained it.",
    "mean": "A task's answer is the plain mean of all models, so its group has no more say than the others.",
}


def data_name(run: StoredRun) -> str:
    return run.data["source"] or run.data["name"]


def headline(run: StoredRun) -> str:
    """What there is to deploy, and what one run cannot say of it."""
    used = run.results["groups"] - len(_unused_models(run))
    models = f"a blend of {counted(used, 'model')}" if run.blend else counted(used, "model")
    models += " and a forest" if run.forest_share else ""
    subject = "The given grouping" if run.role is Role.GIVEN else run.results["method"]
    text = f"{subject} serves {counted(len(run.tasks), 'task')} with {models}."
    if run.refit_of:
        return f"{text} It is a refit of {run.refit_of} on all rows, so it has no score of its own."
    if used == 1 and "group_count" in run.results:
        return f"{text} In short trials, more models did not pay."
    if used == 1:
        return f"{text} Whether a grouping would do better is untested."
    return f"{text} Whether they beat one model of the same cost is untested: compare before you deploy."


def outcome(run: StoredRun) -> str:
    """The test results beside those of a constant, and how firm the groups are."""
    test, totals, parts = run.metrics["test"], run.totals["test"], []
    if (test["accuracy"].isna() & test["r2"].isna() & test["loss"].notna()).any():
        parts.append(f"The mean test loss is {number(totals['mean_loss'])}.")
    if pd.notna(total := totals["total_error"]):
        majority = 100 * (1 - test["majority_accuracy"][test["accuracy"].notna()]).sum(skipna=False)
        against = f", against {majority:.2f} for the majority class" if pd.notna(majority) else ""
        tasks = counted(test["accuracy"].count(), "classification task")
        subject = "The" if run.main_metric == "total_error" else "In classification, the"
        parts.append(f"{subject} mean test error is {totals['mean_error']:.2f}%.")
        parts.append(f"Summed over {tasks}, the total test error is {total:.2f}{against}.")
    if pd.notna(r2 := test["r2"].mean()):
        parts.append(f"The mean test R² is {number(r2, '.3f')}, against 0 for a constant.")
    if run.has_margins:
        clear = run.margins["clear"].sum()
        parts.append(f"The choice of model is clear for {clear:,} of {counted(len(run.tasks), 'task')}.")
    return " ".join(parts)


def findings(run: StoredRun) -> dict[str, str]:
    if run.refit_of:
        return {}
    found, test, judged = {}, run.metrics["test"], run.margins["judged"]
    has_enough = judged | test["constant_miou"].notna()  # even a few maps have many pixels
    if len(weak := test.index[has_enough & (skill(run) <= 0)]):
        found["No better than a constant"] = f"On test data: {listed(weak)}."
    ranks_only = judged & (test["accuracy"] <= test["majority_accuracy"]) & (test["auroc"] > _USEFUL_AUROC)
    if ranks_only.any():
        found["Choose a threshold"] = (
            f"These tasks rank test examples well (AUROC over {_USEFUL_AUROC}), but are no more accurate than "
            f"the majority class, so decide them with --threshold f1 or balanced: {listed(test.index[ranks_only])}."
        )
    if added := [name for name, task in run.results["tasks"].items() if "added" in task]:
        found["Added after training"] = f"These have no scores, and are in no total: {listed(added)}."
    if unsure := run.results.get("unsure"):
        found["Unsure places"] = (
            f"There is nearly as much evidence for another group, for {counted(len(unsure), 'task')}: "
            f"{listed(unsure)}."
        )
    if len(run.close_calls):
        found["Close calls"] = (
            f"Another model is within {CLEAR_MARGIN} standard errors on validation data, or better, "
            f"for {listed(run.close_calls)}."
        )
    found |= cannot_be_judged(run)
    if tuned := (run.results["tuned"] or {}).get("settings"):
        found["Tuned"] = f"Validation data chose {listed(f'{key} {value}' for key, value in tuned.items())}."
    if "group_count" in run.results:
        found["Number of models"] = why_so_many(run.results["group_count"])
    if run.blend:
        found["Blend"] = (
            f"{_BLENDS[run.blend]} Validation data chose that. With --serve one, each task has one model."
        )
    if run.forest_share:
        val_losses = run.results["forest"]["val_losses"]
        found["Forest"] = (
            f"Extra trees give {run.forest_share:.0%} of each answer, which lowers the validation loss from "
            f"{number(val_losses['0.0'])} to {number(val_losses[str(run.forest_share)])}. They are most of the "
            "model's size. With --forest false, the networks answer alone."
        )
    tasks = run.results["tasks"]
    moved = [
        name for name, task in tasks.items() if task.get("trained_most_by", task["group"]) != task["group"]
    ]
    if moved:
        found["Served by another model"] = (
            "Validation data preferred another model than the one that trained them most, for "
            f"{counted(len(moved), 'task')}: {listed(moved)}. The groups say who serves, and the soft assignment who "
            "trained."
        )
    unused = _unused_models(run)
    if unused:
        found["Unused models"] = f"No task is served by model {listed(unused)}. A smaller K may do as well."
    return found


def why_so_many(choice: dict[str, Any]) -> str:
    """Say why `--groups auto` chose as it did."""
    gains = {trial["groups"]: trial["gain"] for trial in choice["tried"]}
    chosen = choice["chosen"]
    clusters = choice["clusters"]
    sentences = [f"Validation data chose K = {chosen}."]
    if clusters == 0:
        sentences.append("No task is learned much better than by a constant.")
    elif clusters == 1:
        sentences.append("The tasks' affinities show no separate clusters.")
    elif clusters:
        sentences.append(f"The tasks' affinities show {clusters} clusters.")
    if chosen > 1:
        sentences.append(f"In a short trial, {chosen} models gained {gains[chosen]:.1%} in loss over one.")
    elif len(gains) > 1:
        sentences.append(
            f"In a short trial, up to {max(gains)} models gained too little, so one model is enough."
        )
    return " ".join(sentences)


def group_count_table(run: StoredRun) -> TextTable | None:
    """Lay out what each further model gained in the trials of `--groups auto`, and what it would cost."""
    if "group_count" not in run.results:
        return None
    tried = pd.DataFrame(run.results["group_count"]["tried"], dtype=float)
    columns = {
        "K": [number(count, ".0f") for count in tried["groups"]],
        "Trial's loss": list(map(number, tried["val_loss"])),
        "Gain over one %": [number(100 * gain, "+.1f") for gain in tried["gain"]],
        "From the last model %": [number(100 * gain, "+.1f") for gain in tried["gain"].diff()],
        "Parameters": list(map(quantity, tried["parameters"])),
    }
    note = "These are validation losses after a part of the run, with no blend. `mtg compare` measures it in full."
    chosen = list(tried["groups"]).index(run.results["group_count"]["chosen"])
    return TextTable.of("What each further model gains and costs", columns, note, best=chosen)


def reads(run: StoredRun) -> dict[str, str]:
    """Name the columns that each group reads most."""
    return {
        f"Group {group} reads": ", ".join(f"{name} ({share:.0%})" for name, share in columns.items())
        for group, columns in run.leading_columns.items()
    }


def _unused_models(run: StoredRun) -> list[int]:
    if run.blend:
        return run.results["unused_models"]
    return [model for model, group in enumerate(run.grouping.groups) if not group]


def cannot_be_judged(run: StoredRun) -> dict[str, str]:
    """The finding, if there are such tasks."""
    text = (
        f"{counted(len(run.unjudged), 'task')} cannot be judged, with under {FEWEST_EXAMPLES} labelled validation "
        f"examples or under {FEWEST_OF_A_CLASS} of the minority class: {listed(run.unjudged)}. "
        "Add examples, or raise data.val_fraction."
    )
    return {"Too few labels": text} if len(run.unjudged) else {}


def next_step(run: StoredRun, folder: str) -> tuple[str, str]:
    """What one run cannot tell, and the command that does."""
    if run.refit_of:
        return (
            "The run that it came from has the scores. This command scores it on new rows:",
            f"mtg test {folder} NEW_ROWS",
        )
    method, groups = run.results["method"], run.results["groups"]
    why = "One run cannot tell the gain over one model of the same cost, or over random groups."
    of_equal_cost = "wide" if run.data["own_module"] else "ensemble"
    if run.had_data_object:
        call = f"evaluate(..., groupings=[run.folder], baselines=['mtl', 'random', '{of_equal_cost}'])"
        return (
            f"{why} This call can, with the same data and settings:",
            f"mtg.{call if run.role is Role.GIVEN else 'compare(...)'}",
        )
    config = f"--config {folder}/config.yaml"
    baselines = "mtl,random" + (",stl" if len(run.tasks) <= _MOST_TASKS_ALONE else "") + f",{of_equal_cost}"
    baselines += "".join(f",{rival}" for rival in run.data["rivals"])
    if run.role is Role.GIVEN:
        command = f"evaluate {config} --grouping {folder} --baselines {baselines}"
    elif run.role is Role.GROUPING and groups > 1:
        # A default study chooses the rivals that suit the backbone.
        methods = "" if method == "stch-set" else f" --methods {method},{baselines}"
        command = f"compare {config}{methods} --groups {groups}"
    else:
        command = f"compare {config} --groups {max(run.results.get('cost_of') or 2, 2)}"
    return f"{why} This command can:", f"mtg {command} --seeds 0,1,2,3,4 --out comparison"


def facts(run: StoredRun) -> dict[str, str]:
    results, test = run.results, run.totals["test"]
    shown = {
        "Mean test error": number(test["mean_error"] / 100, ".2%"),
        "Total test error": number(test["total_error"], ".2f"),
        "Mean test loss": number(test["mean_loss"]),
        "Worst test loss": number(test["worst_loss"]),
        "Parameters": quantity(results.get("parameters")),
        "FLOPs per example": quantity(results["flops"]) if results["flops"] else "unknown",
        "Size": size(results.get("bytes")),
        "Latency for one example": latency(results.get("latency_seconds"), results.get("latency_hardware")),
        "Time": duration(results.get("seconds")),
        "Of which search": duration(results.get("search_seconds") or None),
        "Of which tuning": duration(results.get("tuning_seconds") or None),
    }
    return {name: value for name, value in shown.items() if value != UNDEFINED}


def setting(run: StoredRun) -> str:
    results = run.results
    samples = ", ".join(f"{count:,} {split}" for split, count in results["samples"].items())
    return f"{results['method']}, K = {results['groups']}, seed {results['seed']}; examples: {samples or 'not counted'}"


def skill(run: StoredRun) -> pd.Series:
    """By task, the fraction of a constant's test error that is gone, or R². NaN if the kind has neither.

    A rare class can be ranked well and yet never be predicted, so a useful AUROC counts too.
    """
    test = run.metrics["test"]
    room = 1 - test["majority_accuracy"]
    removed = (test["accuracy"] - test["majority_accuracy"]).round(6) / room.where(room > 0)
    ranking = 2 * test["auroc"].where(test["auroc"] > _USEFUL_AUROC) - 1
    overlap = (test["miou"] - test["constant_miou"]).round(6) / (1 - test["constant_miou"])
    return pd.concat([removed, ranking, overlap, test["r2"]], axis=1).max(axis=1)


def task_tables(run: StoredRun, most: int, rest: str, *, margins: bool = False) -> list[TextTable]:
    """A table for each kind, ordered by group. Of over `most` tasks it has the weakest, and says `rest`."""
    test, tables = run.metrics["test"], []
    for kind, tasks in [] if run.refit_of else run.kinds:
        rows, notes = test.loc[tasks], []
        if len(rows) > most:
            order = pd.DataFrame({"skill": skill(run)[tasks], "loss": -rows["loss"]})
            rows = rows.loc[order.sort_values(["skill", "loss"]).index[:most]]
            notes.append(f"The {most:,} weakest of {len(tasks):,} tasks. {rest}")
        rows = rows.sort_values("group", kind="stable")
        columns = {"Task": list(rows.index), "Group": list(rows["group"])}
        for name, column in kind.columns.items():
            columns[column.heading] = [number(column.scale * value, column.style) for value in rows[name]]
        if margins and run.has_margins:
            shown = run.margins.loc[rows.index]
            shown = shown.where(shown["judged"], axis=0)
            columns["Next best"] = [number(model, ".0f") for model in shown["runner_up"]]
            columns["Margin"] = [number(loss, ".4f") for loss in shown["loss"]]
            columns["± s.e."] = [number(error, ".4f") for error in shown["standard_error"]]
            notes.append("The margin is the next best model's extra loss, on validation data.")
        tables.append(TextTable.of(f"{kind.title} on test data", columns, " ".join(notes)))
    return tables


def threshold_tables(run: StoredRun, most: int) -> list[TextTable]:
    """Lay out the binary tasks' decisions on test data, at the thresholds that validation data chose."""
    chosen = {
        name: task["thresholds"] for name, task in run.results["tasks"].items() if task.get("thresholds")
    }
    names = list(chosen)[:most]
    tables = []
    for rule, metric, heading in (("f1", "f1", "F1"), ("balanced", "balanced_accuracy", "Balanced accuracy")):
        headings = {"threshold": "Threshold", "precision": "Precision", "recall": "Recall", metric: heading}
        columns = {
            title: [number(chosen[name][rule].get(key), ".3f") for name in names]
            for key, title in headings.items()
        }
        note = "Validation data chose the thresholds, and the scores are of test data."
        note += (
            f" These are the first {most:,} tasks, and results.json has them all."
            if len(chosen) > most
            else ""
        )
        tables.append(TextTable.of(f"With --threshold {rule}", {"Task": names} | columns, note))
    return tables if names else []
