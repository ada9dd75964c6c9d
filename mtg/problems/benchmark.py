"""Independent runs of one method in one of the paper's settings."""

import hashlib
import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import torch

from mtg.errors import InputError
from mtg.files.storage import read_json, write_json
from mtg.problems.arguments import check_count, check_seed
from mtg.problems.box import Box
from mtg.problems.descent import descend, progress_bar
from mtg.problems.methods import named_method
from mtg.problems.recipes import SolverRecipe, named_recipe
from mtg.problems.synthetic import Setting

_VALUES_PER_BATCH = 260_000  # enough to hide Python's overhead, and few enough to stay in the cache
_RUNS_PER_SEED = 1_000_000
_MOST_VALUES = 500_000_000


@dataclass(frozen=True)
class Scores:
    """The worst and the average value of each run, and the CPU time of them all."""

    worst: list[float]
    average: list[float]
    seconds: float


def recipe_for(setting: Setting, name: str, steps: int | None = None) -> SolverRecipe:
    """The default is the same everywhere. The authors change their optimiser for the networks."""
    recipe = named_recipe(name, setting.dimensions, steps)
    if name == "paper" and setting.problem == "mixed-nonlinear":
        return replace(recipe, optimiser="schedule-free adamw")
    return recipe


@dataclass(frozen=True)
class Trial:
    """Runs on `runs` instances of a setting. Trials with one seed meet the same instances."""

    setting: Setting
    method: str
    recipe: SolverRecipe
    runs: int = 50
    seed: int = 0

    def __post_init__(self) -> None:
        named_method(self.method)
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
        """The same only for the same trial, so that a folder never passes off one recipe as another."""
        # Stored trials are found by this text: its spelling must not change.
        text = (
            f"Trial(setting={self.setting!r}, method={self.method!r}, recipe={self.recipe.key}, "
            f"runs={self.runs}, seed={self.seed})"
        )
        return f"{self.setting.problem}-{self.method}-{hashlib.sha256(text.encode()).hexdigest()[:12]}.json"

    def scores(self, folder: Path | None = None) -> Scores:
        """Run the trial, unless `folder` holds it already."""
        if folder is None:
            return self._run()
        path = folder / self.file_name
        if not path.exists():
            folder.mkdir(parents=True, exist_ok=True)
            write_json(path, {"trial": asdict(self), "scores": asdict(self._run())})
        return Scores(**read_json(path)["scores"])

    def _run(self) -> Scores:
        setting, began = self.setting, time.process_time()
        count = min(self.runs, max(1, round(self.runs * self._values_per_run / _VALUES_PER_BATCH)))
        batches = (torch.arange(self.runs) + self.seed * _RUNS_PER_SEED).tensor_split(count)
        generator, box = torch.Generator().manual_seed(self.seed), Box.unbounded(setting.dimensions)
        starts, length = box.starts((self.runs, setting.solutions, setting.dimensions), generator)
        if self.recipe.optimiser != "adam":  # the authors' starts
            (starts.uniform_ if setting.problem == "convex" else starts.normal_)(generator=generator)
        parts = []
        label = f"{self.method}, m = {setting.objectives}, K = {setting.solutions}"
        with progress_bar(label, count * self.recipe.steps, shown=True) as advance:
            for seeds, start in zip(batches, starts.tensor_split(count), strict=True):
                function = setting.instances(seeds.tolist())
                method = named_method(self.method)(self.recipe, generator)
                parts.append(function(descend(function, start, method, box, length, advance)).amin(1))
        best = torch.cat(parts)
        return Scores(best.amax(1).tolist(), best.mean(1).tolist(), time.process_time() - began)
