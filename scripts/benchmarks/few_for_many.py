"""Repeat the studies of docs/many-objectives.md on the problems of Lin et al.

Each prints its table and writes it under docs/results. Finished trials are kept in --out, so a study
resumes. Set OMP_NUM_THREADS=1 to repeat the timings, which are CPU time.

    scripts/benchmark few_for_many STUDY...
"""

import argparse
import resource
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from pathlib import Path
from statistics import fmean, stdev
from typing import Any, NamedTuple

import pandas as pd
import schedulefree
import torch
from torch import Tensor

from mtg.problems import solve
from mtg.problems.benchmark import MISPRINTED, Trial, compare_methods, published, recipe_for
from mtg.problems.methods import METHODS
from mtg.problems.recipes import DEFAULT, PAPER
from mtg.problems.synthetic import Setting
from mtg.scalarization import Schedule
from scripts.benchmarks import ROOT
from scripts.benchmarks.helpers import few_for_many_plots as plots

DOCS = ROOT / "docs"
CONVEX = [setting for setting in published() if setting.problem == "convex"]
Rows = Iterator[dict[str, Any]]


def summary(trial: Trial, folder: Path) -> dict[str, Any]:
    """Run a trial unless `folder` holds it, and return the mean and spread of its worst and average values."""
    scores = trial.scores(folder)
    return {
        "runs": trial.runs,
        "worst": fmean(scores.worst),
        "worst_sd": stdev(scores.worst),
        "average": fmean(scores.average),
        "average_sd": stdev(scores.average),
    }


def one_instance(setting: Setting, seed: int) -> Callable[[Tensor], Tensor]:
    """Draw an instance as a user would write it: a function from solutions (K, d) to values (m, K)."""
    batch = setting.instances([seed])
    return lambda solutions: batch(solutions[None])[0].T


def stch_set(folder: Path) -> Rows:
    """Run STCH-Set under the paper's recipe on the convex problem, and the default everywhere."""
    yield from compare_methods(CONVEX, ["stch-set"], "paper", folder=folder)
    for setting in CONVEX:
        trial = Trial(setting, "stch-set", replace(PAPER, mu=Schedule(0.1), inner_mu=Schedule(0.1)))
        yield asdict(setting) | {"method": "stch-set", "recipe": "paper, μ = 0.1"} | summary(trial, folder)
    for setting in published():
        if setting not in MISPRINTED:
            runs = 50 if setting.problem == "convex" else 20
            yield from compare_methods([setting], ["stch-set"], runs=runs, folder=folder)


def methods(folder: Path) -> Rows:
    """Compare the methods that the paper reports, under both recipes, over 10 runs."""
    for setting in CONVEX:
        if setting.solutions in (3, 5, 10):
            names = [name for name in METHODS if name in published()[setting]]
            for recipe in ("paper", "default"):
                yield from compare_methods([setting], names, recipe, runs=10, folder=folder)


class WithRidge(Setting):
    """This setting has the data of the authors' code, with 0.01‖x‖² added."""

    def instances(self, seeds: Any) -> Callable[[Tensor], Tensor]:
        errors = super().instances(seeds)
        return lambda solutions: errors(solutions) + 0.01 * solutions.square().sum(-1, keepdim=True)


class TenHidden(Setting):
    """This setting has the form of the authors' code, with the width of the paper's text."""

    hidden = 10


class Variant(NamedTuple):
    """A variant is one form of a problem under one recipe. Without a `recipe`, it takes the paper's."""

    form: str
    setting: Setting
    runs: int
    recipe_name: str = "paper"
    recipe: Any = None


def forms(folder: Path) -> Rows:
    """Find which form of each problem gives the published STCH-Set results."""
    adamw = replace(PAPER, optimiser="schedule-free adamw")
    variants = [Variant("text", Setting("convex", 128, 5, None, "text"), runs=10)]
    for k in (5, 10, 15):
        with_ridge = WithRidge("mixed-linear", 1000, k, 0.1)
        variants += [
            Variant("code", Setting("mixed-linear", 1000, k, 0.1), runs=8),
            Variant("text", Setting("mixed-linear", 1000, k, 0.1, "text"), runs=8),
            Variant("code + ridge", with_ridge, runs=8),
            Variant("code + ridge", with_ridge, runs=8, recipe_name="paper's nonlinear", recipe=adamw),
            Variant("code + ridge", with_ridge, runs=8, recipe_name="default", recipe=DEFAULT),
        ]
    for k in (5, 10):
        variants += [
            Variant("code", Setting("mixed-nonlinear", 1000, k, 0.1), runs=4),
            Variant("text", Setting("mixed-nonlinear", 1000, k, 0.1, "text"), runs=4),
            Variant("code, 10 hidden", TenHidden("mixed-nonlinear", 1000, k, 0.1), runs=4),
        ]
    for variant in variants:
        setting = variant.setting
        results = published()[Setting(setting.problem, setting.objectives, setting.solutions, setting.noise)]
        trial = Trial(setting, "stch-set", variant.recipe or recipe_for(setting, "paper"), variant.runs)
        yield {
            "problem": setting.problem,
            "form": variant.form,
            "recipe": variant.recipe_name,
            "solutions": setting.solutions,
            **summary(trial, folder),
            "published_worst": results["stch-set"].worst,
            "published_average": results["stch-set"].average,
        }


def smoothing(folder: Path) -> Rows:
    """Compare fixed values of μ with the schedule, under the paper's recipe."""
    published_worst = {10: 4.55, 5: 4.38, 1: 1.88, 0.5: 1.37, 0.1: 1.20, "schedule": 0.993}
    for mu, value in published_worst.items():
        schedule = Schedule.paper() if isinstance(mu, str) else Schedule(mu)
        recipe = replace(PAPER, mu=schedule, inner_mu=schedule)
        trial = Trial(Setting("convex", 1024, 5), "stch-set", recipe, 10)
        yield {"mu": mu, **summary(trial, folder), "published_worst": value}


def preferences(folder: Path) -> Rows:
    """Measure what a higher preference for a quarter of the objectives buys them, and costs the rest."""
    for factor in (1, 2, 4, 8, 16):
        preference = torch.cat([torch.full((32,), float(factor)), torch.ones(96)])
        instances = (one_instance(Setting("convex", 128, 3), seed) for seed in range(10))
        best = torch.stack([solve(f, 3, 10, preference=preference).values.amin(1) for f in instances])
        row: dict[str, Any] = {"factor": factor, "runs": len(best)}
        for name, worst in (("preferred", best[:, :32].amax(1)), ("others", best[:, 32:].amax(1))):
            row |= {name: float(worst.mean()), f"{name}_sd": float(worst.std())}
        yield row


def sweep(folder: Path) -> Rows:
    """Compare the methods under the default recipe as K grows."""
    settings = [Setting("convex", 128, k) for k in (1, 2, 3, 4, 5, 6, 8, 10, 12, 16)]
    yield from compare_methods(settings, ["ls", "stch", "som", "tch-set", "stch-set"], folder=folder)


def fragility(folder: Path) -> Rows:
    """Run the default with a wrong rate, with too low a final μ, and without relocation."""
    sharp = {"mu": Schedule(1.0, 0.005), "inner_mu": Schedule(6.0, 0.05)}
    changes: dict[str, dict[str, Any]] = {
        "none": {},
        "rate ÷ 3": {"rate": DEFAULT.rate / 3},
        "rate × 3": {"rate": DEFAULT.rate * 3},
        "final μ ÷ 10": sharp,
        "rate × 3, final μ ÷ 10": {"rate": DEFAULT.rate * 3, **sharp},
        "no relocation": {"relocates": False},
    }
    for label, change in changes.items():
        trial = Trial(Setting("convex", 1024, 5), "stch-set", replace(DEFAULT, **change))
        yield {"change": label, **summary(trial, folder)}


def ablation(folder: Path) -> Rows:
    """Run the default on the networks, without the outliers' wider μ and without the plateau rule."""
    changes: dict[str, dict[str, Any]] = {
        "none": {},
        "no wider μ": {"outlier_mu": 0.0},
        "no plateau rule": {"rate_floor": 1.0},
        "neither, final μ 0.04": {"outlier_mu": 0.0, "rate_floor": 1.0, "mu": Schedule(1.0, 0.04)},
    }
    setting = Setting("mixed-nonlinear", 1000, 15, 0.5)
    for label, change in changes.items():
        trial = Trial(setting, "stch-set", replace(recipe_for(setting, "default"), **change), 20)
        yield {"change": label, **summary(trial, folder)}


def plain_loop(objectives: Callable[[Tensor], Tensor], solutions: int) -> float:
    """Run the paper's recipe with the fixed μ of its authors' code, without mtg, and return the worst value."""
    x = torch.rand(solutions, 10, generator=torch.Generator().manual_seed(0)).requires_grad_()
    optimiser = schedulefree.SGDScheduleFree([x], lr=0.01, warmup_steps=100)
    optimiser.train()
    for _ in range(10_000):
        optimiser.zero_grad()
        soft_best = -0.1 * torch.logsumexp(objectives(x) / -0.1, 1)
        (0.1 * torch.logsumexp(soft_best / 0.1, 0)).backward()
        optimiser.step()
    optimiser.eval()
    return float(objectives(x.detach()).amin(1).max())


def timed(call: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """Call a function, and return its CPU seconds and its result."""
    began = time.process_time()
    result = call(*arguments)
    return time.process_time() - began, result


def speed(folder: Path) -> Rows:
    """Measure the CPU seconds per run, all in this process. The plain loop is spared the cost of denormal floats."""
    solve(one_instance(CONVEX[0], 0), 3, 10, steps=1)  # torch's lazy imports
    for setting in CONVEX:
        if setting.solutions not in (3, 10):
            continue
        objectives = one_instance(setting, 0)
        torch.set_flush_denormal(True)
        plain, plain_worst = timed(plain_loop, objectives, setting.solutions)
        torch.set_flush_denormal(False)
        alone, found = timed(solve, objectives, setting.solutions, 10)
        batched = Trial(setting, "stch-set", DEFAULT).scores().seconds / 50
        yield {
            "objectives": setting.objectives,
            "solutions": setting.solutions,
            "plain": plain,
            "alone": alone,
            "batched": batched,
            "plain_worst": plain_worst,
            "alone_worst": found.worst,
        }


def scale(folder: Path) -> Rows:
    """Measure the time, and the peak memory of this whole process, as m grows with K = 20. Run it on its own."""
    solve(one_instance(CONVEX[0], 0), 3, 10, steps=1)
    for m in (3_125, 6_250, 12_500, 25_000, 50_000, 100_000):
        seconds, found = timed(solve, one_instance(Setting("convex", m, 20), 0), 20, 10)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        yield {"objectives": m, "seconds": seconds, "peak_mb": peak / 1e6, "worst": found.worst}


def radar(folder: Path) -> Rows:
    """List the value of each objective under each solution, on one instance."""
    values = solve(one_instance(Setting("convex", 100, 5), 0), 5, 10).values
    for row in values.tolist():
        yield {f"solution {k + 1}": value for k, value in enumerate(row)}


STUDIES = [stch_set, methods, forms, smoothing, preferences, sweep, fragility, ablation, speed, scale, radar]


def main() -> None:
    """Run the studies that the command line names, and write their tables and plots."""
    studies = {study.__name__.replace("_", "-"): study for study in STUDIES}
    parser = argparse.ArgumentParser(
        "scripts/benchmark few_for_many", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--out", type=Path, default=Path("runs/few-for-many"))
    options = parser.parse_args()
    for name in options.studies:
        table = pd.DataFrame(studies[name](options.out / "trials"))
        print(table.to_string(index=False, float_format="{:.3g}".format), flush=True)
        (DOCS / "results").mkdir(exist_ok=True)
        table.to_csv(DOCS / "results" / f"few-for-many-{name}.csv", index=False, float_format="%.4g")
        plots.draw(name, table, DOCS / "figures" / f"few-for-many-{name}.png")


if __name__ == "__main__":
    main()
