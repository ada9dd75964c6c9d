"""Run the experiments of Lin et al., and set the results beside the published ones.

The paper is "Few for Many", ICLR 2025, arXiv:2405.19650.
"""

import csv
import hashlib
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache
from pathlib import Path
from statistics import fmean, stdev
from typing import Any, NamedTuple, cast

import torch
from scipy.stats import ranksums
from torch import Tensor

from mtg.errors import InputError, import_extra
from mtg.files.paths import PUBLISHED
from mtg.files.storage import read_json, write_json
from mtg.problems.arguments import Box, check_count, check_seed
from mtg.problems.descent import descend, progress_bar
from mtg.problems.methods import named_method
from mtg.problems.recipes import SolverRecipe, named_recipe
from mtg.problems.synthetic import Form, Problem, Setting

_VALUES_PER_BATCH = 260_000  # enough to hide Python's overhead, and few enough to stay in the cache
_RUNS_PER_SEED = 1_000_000
_MOST_VALUES = 500_000_000

_USUAL_NOISE = 0.1
_SIGNIFICANCE_LEVEL = 0.05

# The first repeats the row for noise 0.5 and K = 10. The second is fifty times below its neighbours.
MISPRINTED = (Setting("mixed-nonlinear", 1000, 20, 0.1), Setting("mixed-nonlinear", 1000, 5, 1.0))


class PublishedResult(NamedTuple):
    """The paper gives a method's worst and average value in a setting, each as a mean over 50 runs."""

    worst: float
    average: float


@cache
def published() -> dict[Setting, dict[str, PublishedResult]]:
    """Return the paper's results by setting and method, in the order of its tables."""
    table: dict[Setting, dict[str, PublishedResult]] = {}
    with (PUBLISHED / "few_for_many_results.csv").open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            problem = cast(Problem, row["problem"].replace("_", "-"))
            noise = float(row["noise"]) if row["noise"] else None
            setting = Setting(problem, int(row["objectives"]), int(row["solutions"]), noise)
            result = PublishedResult(float(row["worst"]), float(row["average"]))
            table.setdefault(setting, {})[row["method"].lower()] = result
    return table


def choose_settings(
    problem: str, objectives: int | None, solutions: int | None, noise: float | None, form: str
) -> list[Setting]:
    """Return one setting if both its sizes are given, and else the paper's settings that match what is given."""
    # This checks the arguments, also where a size is missing.
    single = Setting(
        problem=cast(Problem, problem),
        objectives=1 if objectives is None else objectives,
        solutions=1 if solutions is None else solutions,
        noise=_USUAL_NOISE if noise is None and problem != "convex" else noise,
        form=cast(Form, form),
    )
    if objectives is not None and solutions is not None:
        return [single]
    wanted = {"problem": problem, "objectives": objectives, "solutions": solutions, "noise": noise}
    matches = [
        replace(setting, form=single.form)
        for setting in published()
        if all(value is None or value == getattr(setting, name) for name, value in wanted.items())
    ]
    if not matches:
        raise InputError(
            "The paper has no such setting. Give both --objectives and --solutions to run your own."
        )
    return matches


def recipe_for(setting: Setting, name: str, steps: int | None = None) -> SolverRecipe:
    """Return the recipe `name` for one of the paper's settings.

    The default is the same for every problem. The authors change their optimiser for the networks.
    """
    recipe = named_recipe(name, setting.dimensions, steps)
    if name == "paper" and setting.problem == "mixed-nonlinear":
        return replace(recipe, optimiser="schedule-free adamw")
    return recipe


@dataclass(frozen=True)
class Scores:
    """A trial's scores are the worst and the average value of each run, and the CPU time of all its runs."""

    worst: list[float]
    average: list[float]
    seconds: float


@dataclass(frozen=True)
class Trial:
    """A trial runs one method on `runs` instances of a setting. Trials with one seed meet the same instances."""

    setting: Setting
    method: str
    recipe: SolverRecipe
    runs: int = 50
    seed: int = 0

    def __post_init__(self) -> None:
        named_method(self.method)  # refuses an unknown one
        check_count("runs", self.runs)
        check_seed(self.seed)
        if self.runs > _RUNS_PER_SEED or self._values_per_run > _MOST_VALUES:
            raise InputError(
                f"{self.runs:,} runs of {self._values_per_run:,} values each will not fit in memory. "
                f"The limits are {_RUNS_PER_SEED:,} and {_MOST_VALUES:,}: ask for fewer."
            )

    @property
    def _values_per_run(self) -> int:
        width = self.setting.hidden if self.setting.problem == "mixed-nonlinear" else 1
        return self.setting.objectives * self.setting.solutions * width

    @property
    def file_name(self) -> str:
        """Only equal trials share this name, so that a folder never passes off one recipe as another."""
        # Stored trials are found by this text: its spelling must not change.
        text = (
            f"Trial(setting={self.setting!r}, method={self.method!r}, recipe={self.recipe.key}, "
            f"runs={self.runs}, seed={self.seed})"
        )
        digest = hashlib.sha256(text.encode()).hexdigest()[:12]
        return f"{self.setting.problem}-{self.method}-{digest}.json"

    def scores(self, folder: Path | None = None) -> Scores:
        """Run the trial and store its scores in `folder`, or read them if the folder holds them already."""
        if folder is None:
            return self._run()
        path = folder / self.file_name
        if not path.exists():
            folder.mkdir(parents=True, exist_ok=True)
            write_json(path, {"trial": asdict(self), "scores": asdict(self._run())})
        return Scores(**read_json(path)["scores"])

    def _run(self) -> Scores:
        began = time.process_time()
        batches = round(self.runs * self._values_per_run / _VALUES_PER_BATCH)
        batches = min(self.runs, max(1, batches))
        instance_seeds = torch.arange(self.runs) + self.seed * _RUNS_PER_SEED
        generator = torch.Generator().manual_seed(self.seed)
        box = Box.unbounded(self.setting.dimensions)
        starts = self._draw_starts(box, generator)

        best_by_batch = []
        label = f"{self.method}, m = {self.setting.objectives}, K = {self.setting.solutions}"
        with progress_bar(label, batches * self.recipe.steps, shown=True) as advance:
            for batch_seeds, batch_starts in zip(
                instance_seeds.tensor_split(batches), starts.tensor_split(batches), strict=True
            ):
                function = self.setting.instances(batch_seeds.tolist())
                method = named_method(self.method)(self.recipe, generator)
                solutions = descend(function, batch_starts, method, box, advance)
                best_by_batch.append(function(solutions).amin(1))
        best = torch.cat(best_by_batch)
        return Scores(best.amax(1).tolist(), best.mean(1).tolist(), time.process_time() - began)

    def _draw_starts(self, box: Box, generator: torch.Generator) -> Tensor:
        starts = box.draw_starts((self.runs, self.setting.solutions, self.setting.dimensions), generator)
        if self.recipe.optimiser == "adam":
            return starts
        # The authors' optimisers get the authors' starts.
        if self.setting.problem == "convex":
            return starts.uniform_(generator=generator)
        return starts.normal_(generator=generator)


def compare_methods(
    settings: Sequence[Setting],
    methods: Sequence[str],
    recipe: str = "default",
    runs: int = 50,
    seed: int = 0,
    steps: int | None = None,
    folder: Path | None = None,
) -> list[dict[str, Any]]:
    """Run each method in each setting, and return the rows of a table like the paper's.

    Trials that `folder` holds are not run again.
    """
    trials_by_setting = [
        [Trial(setting, method, recipe_for(setting, recipe, steps), runs, seed) for method in methods]
        for setting in settings
    ]
    if "most" in methods:  # a missing extra is named now, and not an hour into the table
        import_extra("ot", "benchmark")
    rows = []
    for trials in trials_by_setting:
        scores = {trial.method: trial.scores(folder) for trial in trials}
        rows += [_row(trial, recipe, scores) for trial in trials]
    return rows


def significance_mark(values: Sequence[float], reference: Sequence[float]) -> str:
    """Return +, = or - if the values are below, level with or above the reference, by Wilcoxon's rank-sum test.

    >>> significance_mark([5, 6, 7, 8], [1, 2, 3, 4]), significance_mark([1, 3, 5, 7], [2, 4, 6, 8])
    ('-', '=')
    """
    test = ranksums(values, reference)
    if test.pvalue >= _SIGNIFICANCE_LEVEL:
        return "="
    return "+" if test.statistic < 0 else "-"


def _row(trial: Trial, recipe: str, scores_by_method: dict[str, Scores]) -> dict[str, Any]:
    scores = scores_by_method[trial.method]
    reference = None if trial.method == "stch-set" else scores_by_method.get("stch-set")
    in_paper = published().get(replace(trial.setting, form="code"), {}).get(trial.method)
    row = asdict(trial.setting) | {
        "method": trial.method,
        "recipe": recipe,
        "steps": trial.recipe.steps,
        "runs": trial.runs,
        "seed": trial.seed,
    }
    for name in PublishedResult._fields:
        values = getattr(scores, name)
        row[name] = fmean(values)
        row[f"{name}_sd"] = stdev(values) if len(values) > 1 else None
        row[f"{name}_mark"] = significance_mark(values, getattr(reference, name)) if reference else None
        row[f"published_{name}"] = getattr(in_paper, name) if in_paper else None
    row["published_status"] = _published_status(trial.setting) if in_paper else None
    row["seconds"] = scores.seconds
    return row


def _published_status(setting: Setting) -> str:
    """Say whether the paper's recipe gives the paper's results here. docs/many-objectives.md has the evidence."""
    if replace(setting, form="code") in MISPRINTED:
        return "misprinted"
    if setting.problem == "mixed-linear" or setting.form != "code":
        return "not reproduced"
    return "reproduced"
