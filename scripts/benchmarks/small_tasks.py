"""Measure the loss, time and memory of runs on many small tasks.

The figures are in docs/results.md.

    scripts/benchmark small_tasks new_tasks --seeds 0,1,2
    scripts/benchmark small_tasks regressions
    scripts/benchmark small_tasks speed --before ../an-earlier-checkout
    scripts/benchmark small_tasks growth --m3 data/tables/m3_monthly.csv.gz
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jsonargparse import auto_cli

import mtg
from mtg.data import Table
from scripts.benchmarks import ROOT

M3 = Path("data/tables/m3_monthly.csv.gz")
QUIET = {"enable_progress_bar": False}


WAYS_TO_ADD: dict[str, dict[str, Any]] = {
    "K = 8": {"groups": 8},
    "One model": {"method": "mtl"},
    "One model with no task embedding": {"method": "mtl", "backbone": {"task_embedding": 0}},
}


def series(path: Path, every: int, first: int = 0) -> pd.DataFrame:
    """Read every n-th series of the M3 table, starting with the one at the place `first`."""
    table = pd.read_csv(path).drop(columns="time")
    return table[table["task"].isin(table["task"].unique()[first::every])]


def fit(table: pd.DataFrame, scratch: str, **settings: Any) -> mtg.Run:
    """Train the preset `table` on some M3 series, in a new folder within `scratch`."""
    data = Table(table, "label", task_column="task", split_column="split")
    return mtg.fit("table", data=data, out=tempfile.mkdtemp(dir=scratch), trainer=QUIET, **settings)


def new_tasks(seeds: str = "0,1,2", first: int = 0, rows: int = 30, m3: Path = M3) -> None:
    """Hold out a third of every second M3 series, and add each from its last training rows.

    Args:
        seeds: The runs' seeds, separated by commas.
        first: 1 takes the other half of the series, for tuning.
        rows: How many rows each new series has.
    """
    table = series(m3, 2, first)
    is_new = table["task"].isin(table["task"].unique()[::3])
    train = table[is_new & (table["split"] == "train")]
    test = table[is_new & (table["split"] == "test")]
    variances = train.groupby("task")["label"].var(ddof=0)
    for seed in map(int, seeds.split(",")):
        for name, settings in WAYS_TO_ADD.items():
            with tempfile.TemporaryDirectory() as scratch:
                run = fit(table[~is_new], scratch, seed=seed, **settings)
                start = time.process_time()
                run = run.add_tasks(train.groupby("task").tail(rows))
                seconds = time.process_time() - start
                heads = run.model.tasks[0].heads
                errors = (run.predict(test)["label"] - test["label"]) ** 2
                loss = (errors.groupby(test["task"]).mean() / variances).mean()
                print(
                    f"{name}, seed {seed}, {heads} heads: loss {loss:.4f}, added in {seconds:.0f} s",
                    flush=True,
                )


def regression_table(seed: int) -> pd.DataFrame:
    """Draw 1,500 rows of 12 regressions, in groups of 2, 4 and 6 that each depend on four inputs of their own.

    The seeds go through two families of functions, tasks that differ much or little, and two levels of noise.
    """
    has_random_features = seed % 2 == 1
    has_similar_tasks = seed // 2 % 2 == 1
    noise_level = 1.0 if seed // 4 % 2 == 1 else 0.5
    random = np.random.default_rng(seed)
    inputs = random.normal(size=(1500, 12))
    targets = {}
    for group, (size, x) in enumerate(zip((2, 4, 6), np.split(inputs, 3, axis=1), strict=True)):
        if has_random_features:
            features = np.tanh(x @ random.normal(size=(4, 6)))
            features *= np.sin(x @ random.normal(size=(4, 6)) / 2 + random.uniform(0, 6, 6))
        else:
            features = np.stack(
                [np.sin(2 * x[:, 0]), x[:, 1] * x[:, 2], abs(x[:, 3]), np.cos(x[:, 0] + x[:, 3])], axis=1
            )
        features = (features - features.mean(axis=0)) / features.std(axis=0)
        common = random.normal(size=features.shape[1])
        for task in range(size):
            own = random.normal(size=len(common))
            weights = common + 0.3 * own if has_similar_tasks else own
            signal = features @ weights
            noise = noise_level * random.normal(size=len(inputs))
            targets[f"g{group}_t{task}"] = signal / signal.std() + noise
    return pd.DataFrame(inputs).add_prefix("x").assign(**targets)


def regressions(seeds: int = 10, first_seed: int = 0) -> None:
    """Count how often the groups of `regression_table` are found exactly, with early stopping and without."""
    stopper = {"class_path": "EarlyStopping", "init_args": {"monitor": "val_loss"}}
    truth = mtg.Grouping([[f"g{group}_t{task}" for task in range(2 + 2 * group)] for group in range(3)])
    trainers = {"Early stopping": {"max_epochs": 200, "callbacks": [stopper]}, "The preset": {}}
    for name, trainer in trainers.items():
        found = []
        for seed in range(first_seed, first_seed + seeds):
            with tempfile.TemporaryDirectory() as out:
                data = Table(regression_table(seed), "g*")
                run = mtg.fit("table", data=data, out=out, seed=seed, trainer=QUIET | trainer)
                found.append(round(truth.agreement(run.grouping), 2))
        print(f"{name}: exact on {found.count(1)} of {seeds}. Agreement: {found}", flush=True)


class Command(NamedTuple):
    """A command is `mtg fit` from some checkout, with further options."""

    checkout: Path
    options: list[str]

    def cpu_seconds(self, table: Path, out: str) -> float:
        """Run the command on a file of M3 series, on one thread, and return its CPU time."""
        arguments = [
            "fit",
            "--config=table",
            f"--data.path={table}",
            "--data.targets=label",
            "--data.task_column=task",
            "--data.split_column=split",
            *self.options,
            f"--out={out}",
        ]
        start = _children_seconds()
        subprocess.run(
            [sys.executable, "-m", "mtg", *arguments],
            cwd=self.checkout,  # `-m` finds the mtg of this folder first
            env=os.environ | {"OMP_NUM_THREADS": "1"},
            check=True,
            capture_output=True,
        )
        return _children_seconds() - start


def speed(before: Path | None = None, repeats: int = 2, m3: Path = M3) -> None:
    """Measure the CPU time of whole commands on every tenth M3 series, on one thread.

    Args:
        before: A checkout of an earlier release, to run the default command too.
        repeats: Passes over the commands. The quickest of each counts.
    """
    commands = {
        "Default": Command(ROOT, []),
        "K = 8": Command(ROOT, ["--groups=8"]),
        "One model": Command(ROOT, ["--method=mtl"]),
    }
    if before:
        commands["Before"] = Command(before, [])
    seconds: dict[str, list[float]] = {name: [] for name in commands}
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "series.csv"
        series(m3, 10).to_csv(path, index=False)
        for _ in range(repeats):
            for name, command in commands.items():
                seconds[name].append(round(command.cpu_seconds(path, tempfile.mkdtemp(dir=scratch)), 1))
    print(seconds)
    for name, other in (("Default", "Before"), ("K = 8", "One model")):
        if other in seconds:
            print(f"{name} / {other}: {min(seconds[name]) / min(seconds[other]):.2f}")


def growth(m3: Path = M3) -> None:
    """Measure the CPU time and the peak memory of the default at K = 4, on ever more M3 series."""
    for every in (10, 3, 1):
        with tempfile.TemporaryDirectory() as scratch:
            table = series(m3, every)
            start = time.process_time()
            loss = fit(table, scratch, groups=4).results["test"]["mean_loss"]
        seconds = time.process_time() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{len(table):,} rows: {seconds:.0f} s, {peak:.1f} GiB, loss {loss:.3f}", flush=True)


def _children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


if __name__ == "__main__":
    auto_cli([new_tasks, regressions, speed, growth], prog="scripts/benchmark small_tasks")
