"""Check `mtg score` against the groupings' trained losses.

Each data set gets one default run, and 20 groupings that are trained with two seeds. Half of them are drawn by
chance. The others are the run's own groups, with more and more tasks moved.

    scripts/benchmark ranking data/tables runs/ranking
"""

import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jsonargparse import auto_cli

import mtg
from mtg.config import Config
from mtg.grouping import Grouping
from mtg.runs.fit import fit
from mtg.studies.plan import grouping_entries
from mtg.studies.ranking import Ranking
from mtg.studies.runner import run_study
from mtg.studies.stored import StoredRun
from scripts.benchmarks.tables import greenhouse

GROUPS = 3
GROUPINGS = 20
SEEDS = (1, 2)
QUIET = {"trainer": {"enable_progress_bar": False}}
NARROW = {
    "backbone": {"members": 1, "width": 24, "dropout": 0.1, "input_dropout": 0.0},
    "optimizer": {"lr": 0.01, "weight_decay": 0.3},
    "trainer": {"max_epochs": 10},
    "tune": None,
    "forest": False,
}


def layers(tables: Path, out: Path) -> dict[str, list[Any]]:
    """Give the layers of each data set's config."""

    def table(path: Path, targets: str) -> list[Any]:
        return ["table", {"data": {"path": str(path), "targets": targets}}]

    greenhouse().to_csv(out / "greenhouse.csv", index=False)
    return {
        "tutorial": table(out / "greenhouse.csv", "y*"),
        "yeast": table(tables / "yeast.arff", "Class*"),
        "qm9-narrow": [*table(tables / "qm9.csv.gz", "y_*"), NARROW],
        "digits": ["digits"],
        "wq": table(tables / "wq.arff", "[0-9]*"),
        "planted": ["table", {"data": {"class_path": "Planted", "kind": "regression", "rows": 2000}}],
    }


def candidates(run: StoredRun) -> list[Grouping]:
    """Draw the groupings, all different and with no model unused."""
    generator = np.random.default_rng(0)
    own = np.array(run.grouping.assignment(run.tasks))
    found: dict[frozenset, Grouping] = {}
    while len(found) < GROUPINGS:
        if len(found) < GROUPINGS // 2:
            is_moved = generator.random(len(own)) < (len(found) + 0.1) / GROUPINGS
            assignment = np.where(is_moved, generator.integers(GROUPS, size=len(own)), own)
            grouping = Grouping.from_assignment(run.tasks, assignment, GROUPS)
        else:
            grouping = Grouping.random(run.tasks, GROUPS, int(generator.integers(2**31)))
        if all(grouping.groups):
            found.setdefault(frozenset(map(frozenset, grouping.groups)), grouping)
    return list(found.values())


def trained_losses(config: Config, groupings: list[Grouping], out: Path) -> pd.DataFrame:
    """Give each grouping's mean test loss by seed, where a task's loss is relative to its mean over all runs."""
    entries = grouping_entries(config, groupings, [GROUPS])
    run_study(entries, SEEDS, out, (0, 1), lambda folder: None)
    folders = {
        (entry.label, seed): f"{entry.label}-k{GROUPS}-seed{seed}" for entry in entries for seed in SEEDS
    }
    losses = pd.DataFrame(
        {key: StoredRun.load(out / name).metrics["test"]["loss"] for key, name in folders.items()}
    ).T
    return (losses / losses.mean()).mean(axis=1).unstack(sort=False)


def measure(name: str, config: Config, out: Path) -> dict[str, Any]:
    """Train what is missing, and compare the scores with the losses."""
    folder = fit(config, out / f"{name}-run", resume=True, finish=lambda folder: None)
    groupings = candidates(StoredRun.load(folder))
    losses = trained_losses(config, groupings, out / name)
    mean = losses.mean(axis=1)
    run = mtg.Run(folder)
    scores = pd.Series([run.score(grouping) for grouping in groupings], mean.index)
    started = time.perf_counter()
    for seed in range(1000):
        run.score(groupings[seed % GROUPINGS])
    return {
        "data": name,
        "spread %": 100 * mean.std(),
        "seed with seed": losses.corr("spearman").iloc[0, 1],
        "score with loss": scores.corr(-mean, "spearman"),
        "by chance alone": scores[GROUPINGS // 2 :].corr(-mean, "spearman"),
        "says they differ": Ranking(StoredRun.load(folder)).why_alike is None,
        "seconds for 1,000": time.perf_counter() - started,
    }


def main(tables: Path, out: Path, names: str | None = None) -> None:
    """Print the Spearman correlations for each data set.

    Args:
        tables: The folder that holds qm9.csv.gz, yeast.arff and wq.arff.
        out: The folder of the runs. Repeat the command to go on after a stop.
        names: Only these data sets, separated by commas.
    """
    out.mkdir(parents=True, exist_ok=True)
    known = layers(tables, out)
    chosen = names.split(",") if names else known
    rows = [measure(name, Config.resolve([*known[name], QUIET], {}), out) for name in chosen]
    print(pd.DataFrame(rows).round(2).to_string(index=False))


if __name__ == "__main__":
    auto_cli(main, prog="scripts/benchmark ranking")
