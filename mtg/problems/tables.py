"""From trials to the rows of a table like the paper's."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from statistics import fmean, stdev
from typing import Any, cast

from scipy.stats import ranksums

from mtg.errors import InputError, import_extra
from mtg.problems.benchmark import Scores, Trial, recipe_for
from mtg.problems.published import MISPRINTED, PublishedResult, is_reproduced, published
from mtg.problems.synthetic import Form, Problem, Setting

_USUAL_NOISE = 0.1
_LEVEL = 0.05


def choose_settings(
    problem: str, objectives: int | None, solutions: int | None, noise: float | None, form: str
) -> list[Setting]:
    """One setting if its size is given. Otherwise the paper's settings that match what is given."""
    usual_noise = _USUAL_NOISE if noise is None and problem != "convex" else noise
    sizes = [1 if size is None else size for size in (objectives, solutions)]
    single = Setting(cast(Problem, problem), sizes[0], sizes[1], usual_noise, cast(Form, form))
    if objectives is not None and solutions is not None:
        return [single]
    wanted = {"problem": problem, "objectives": objectives, "solutions": solutions, "noise": noise}
    matches = [
        replace(setting, form=single.form)
        for setting in published()
        if all(value in (None, getattr(setting, name)) for name, value in wanted.items())
    ]
    if not matches:
        raise InputError(
            "The paper has no such setting. Give both --objectives and --solutions to run your own."
        )
    return matches


def compare_methods(
    settings: Sequence[Setting],
    methods: Sequence[str],
    recipe: str = "default",
    runs: int = 50,
    seed: int = 0,
    steps: int | None = None,
    folder: Path | None = None,
) -> list[dict[str, Any]]:
    """A row for each setting and method. Trials that `folder` holds are not run again."""
    plan = [
        [Trial(setting, method, recipe_for(setting, recipe, steps), runs, seed) for method in methods]
        for setting in settings
    ]
    if "most" in methods:  # say so now, and not an hour into the table
        import_extra("ot", "benchmark")
    rows = []
    for trials in plan:
        scores = {trial.method: trial.scores(folder) for trial in trials}
        rows += [_row(trial, recipe, scores) for trial in trials]
    return rows


def mark(values: Sequence[float], reference: Sequence[float]) -> str:
    """+, = or -: lower than, level with or higher than the reference, by Wilcoxon's rank-sum test.

    >>> mark([5, 6, 7, 8], [1, 2, 3, 4]), mark([1, 3, 5, 7], [2, 4, 6, 8])
    ('-', '=')
    """
    test = ranksums(values, reference)
    return "=" if test.pvalue >= _LEVEL else "+" if test.statistic < 0 else "-"


def _row(trial: Trial, recipe: str, scores: dict[str, Scores]) -> dict[str, Any]:
    trial_scores = scores[trial.method]
    reference = None if trial.method == "stch-set" else scores.get("stch-set")
    in_paper = replace(trial.setting, form="code")
    result = published().get(in_paper, {}).get(trial.method)
    row = asdict(trial.setting) | {"method": trial.method, "recipe": recipe, "steps": trial.recipe.steps}
    row |= {"runs": trial.runs, "seed": trial.seed}
    for name in PublishedResult._fields:
        values = getattr(trial_scores, name)
        row[name] = fmean(values)
        row[f"{name}_sd"] = stdev(values) if len(values) > 1 else None
        row[f"{name}_mark"] = mark(values, getattr(reference, name)) if reference else None
        row[f"published_{name}"] = getattr(result, name) if result else None
    standing = "reproduced" if is_reproduced(trial.setting) else "not reproduced"
    row["published_status"] = result and ("misprinted" if in_paper in MISPRINTED else standing)
    return row | {"seconds": trial_scores.seconds}
