"""Measure what a refit and a chosen threshold gain, and how soon `mtg predict` answers.

scripts/benchmark production refit data runs/refit
scripts/benchmark production thresholds data/celeba runs/thresholds
scripts/benchmark production start
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from jsonargparse import auto_cli

import mtg
from mtg.files.frames import ReadOptions
from mtg.files.tables import read_chunks
from scripts.benchmarks.scaling import time_in_turns
from scripts.benchmarks.tables import GROUPS, greenhouse, sources

SEEDS = (0, 1, 2)


def mean_loss(run: mtg.Run, rows: pd.DataFrame, variances: dict[str, float]) -> float:
    """Give the tasks' mean loss. A regression's is in units of the given variance, so that two runs compare."""
    scores = {name: task["test"] for name, task in run.test(rows)["tasks"].items()}
    return np.mean(
        [own["rmse"] ** 2 / variances[name] if "rmse" in own else own["loss"] for name, own in scores.items()]
    )


def refit(data: Path, out: Path) -> None:
    """Refit runs on their training and validation rows, and print the losses of both on the test rows."""
    found = []
    for name in ("yeast", "wq", "m3"):
        table = sources(data)[name]()
        rows = table.path if name == "m3" else pd.concat(read_chunks(table.path, ReadOptions()))
        is_test = np.isin(np.arange(len(rows)), table.examples.splits["test"])
        variances = {task.name: task.std**2 for task in table.tasks}
        for seed in SEEDS:
            settings = {"groups": GROUPS.get(name, 3), "seed": seed, "verbose": False}
            run = mtg.fit(data=table, out=out / f"{name}-{seed}", resume=True, **settings)
            losses = {"run": mean_loss(run, rows[is_test], variances)}
            with tempfile.TemporaryDirectory() as folder:
                losses["refit"] = mean_loss(
                    run.refit(rows[~is_test], folder, verbose=False), rows[is_test], variances
                )
            found.append({"data": name, "stored": run.results["test"]["mean_loss"]} | losses)
            print(found[-1], flush=True)
    print(pd.DataFrame(found).groupby("data").agg(["mean", "std"]).round(4))


def thresholds(celeba: Path, out: Path, seeds: tuple[int, ...] = SEEDS) -> None:
    """Print the mean test F1 of CelebA's 40 attributes, at 0.5 and at the thresholds that validation data chose."""
    found = []
    for seed in seeds:
        folder = out / f"seed-{seed}"
        run = mtg.fit(
            "celeba40-small", data={"root": str(celeba)}, seed=seed, out=folder, resume=True, verbose=False
        )
        tasks = run.results["tasks"].values()
        usual = np.array([task["test"]["f1"] or 0 for task in tasks])
        chosen = np.array([task["thresholds"]["f1"]["f1"] for task in tasks])
        found.append(
            {"at 0.5": usual.mean(), "chosen": chosen.mean(), "tasks that gain": (chosen > usual).sum()}
        )
        print(found[-1], flush=True)
    print(pd.DataFrame(found).agg(["mean", "std"]).round(3))


def start(rounds: int = 5) -> None:
    """Time `mtg predict` on 1,000 rows, beside a program that only imports torch."""

    def python(*arguments: str) -> None:
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

    with tempfile.TemporaryDirectory() as folder:
        mtg.fit(greenhouse(), targets="y*", out=f"{folder}/run", tune=None, verbose=False)
        greenhouse().head(1000).to_csv(f"{folder}/rows.csv", index=False)
        commands = {
            "import torch": lambda: python("-c", "import torch"),
            "mtg predict": lambda: python("-m", "mtg", "predict", f"{folder}/run", f"{folder}/rows.csv"),
        }
        time_in_turns(commands, rounds)


if __name__ == "__main__":
    auto_cli([refit, thresholds, start], prog="scripts/benchmark production")
