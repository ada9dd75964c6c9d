"""The measurements of many small tasks, in docs/results.md and docs/speed.md.

python -m scripts.small_tasks new_tasks --seeds 0,1,2
python -m scripts.small_tasks regressions
python -m scripts.small_tasks speed --before ../an-earlier-checkout
python -m scripts.small_tasks growth --m3 data/tables/m3_monthly.csv.gz
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jsonargparse import auto_cli

import mtg
from mtg.data import Table

ROOT = Path(__file__).parents[2]
M3 = Path("data/tables/m3_monthly.csv.gz")
QUIET = {"enable_progress_bar": False}


def series(path: Path, every: int, first: int = 0) -> pd.DataFrame:
    table = pd.read_csv(path).drop(columns="time")
    return table[table["task"].isin(table["task"].unique()[first::every])]


def fit(table: pd.DataFrame, scratch: str, **settings: Any) -> mtg.Run:
    data = Table(table, "label", task_column="task", split_column="split")
    return mtg.fit("table", data=data, out=tempfile.mkdtemp(dir=scratch), trainer=QUIET, **settings)


def new_tasks(seeds: str = "0,1,2", first: int = 0, rows: int = 30, m3: Path = M3) -> None:
    """Holds out a third of every second M3 series, and adds each from its last training rows.

    Args:
        seeds: Of the runs.
        first: 1 takes the other half of the series, for tuning.
        rows: Of each new series.
    """
    table = series(m3, 2, first)
    is_new = table["task"].isin(table["task"].unique()[::3])
    train, test = (table[is_new & (table["split"] == split)] for split in ("train", "test"))
    variances = train.groupby("task")["label"].var(ddof=0)
    for seed in map(int, seeds.split(",")):
        for name, settings in {"K = 8": {"groups": 8}, "One model": {"method": "mtl"}}.items():
            with tempfile.TemporaryDirectory() as scratch:
                run, start = fit(table[~is_new], scratch, seed=seed, **settings), time.process_time()
                run = run.add_tasks(train.groupby("task").tail(rows))
                seconds, heads = time.process_time() - start, run.model.tasks[0].heads
                errors = (run.predict(test)["label"] - test["label"]) ** 2
                loss = (errors.groupby(test["task"]).mean() / variances).mean()
                print(
                    f"{name}, seed {seed}, {heads} heads: loss {loss:.4f}, added in {seconds:.0f} s",
                    flush=True,
                )


def regression_table(seed: int) -> pd.DataFrame:
    """1,500 rows of 12 regressions, in groups of 2, 4 and 6 that each depend on four inputs of their own.

    The seeds go through two families of functions, tasks that differ much or little, and two levels of noise.
    """
    random, targets = np.random.default_rng(seed), {}
    inputs = random.normal(size=(1500, 12))
    for group, (size, x) in enumerate(zip((2, 4, 6), np.split(inputs, 3, axis=1), strict=True)):
        if seed % 2:
            parts = np.tanh(x @ random.normal(size=(4, 6)))
            parts *= np.sin(x @ random.normal(size=(4, 6)) / 2 + random.uniform(0, 6, 6))
        else:
            parts = np.stack(
                [np.sin(2 * x[:, 0]), x[:, 1] * x[:, 2], abs(x[:, 3]), np.cos(x[:, 0] + x[:, 3])], axis=1
            )
        parts, common = (parts - parts.mean(axis=0)) / parts.std(axis=0), random.normal(size=parts.shape[1])
        for task in range(size):
            own = random.normal(size=len(common))
            signal = parts @ (common + 0.3 * own if seed // 2 % 2 else own)
            noise = (0.5, 1.0)[seed // 4 % 2] * random.normal(size=len(inputs))
            targets[f"g{group}_t{task}"] = signal / signal.std() + noise
    return pd.DataFrame(inputs).add_prefix("x").assign(**targets)


def regressions(seeds: int = 10, first_seed: int = 0) -> None:
    """How often the groups of `regression_table` are found exactly, with early stopping and without."""
    stopper = {"class_path": "EarlyStopping", "init_args": {"monitor": "val_loss"}}
    truth = mtg.Grouping([[f"g{group}_t{task}" for task in range(2 + 2 * group)] for group in range(3)])
    for name, trainer in {
        "Early stopping": {"max_epochs": 200, "callbacks": [stopper]},
        "The preset": {},
    }.items():
        found = []
        for seed in range(first_seed, first_seed + seeds):
            with tempfile.TemporaryDirectory() as out:
                data = Table(regression_table(seed), "g*")
                run = mtg.fit("table", data=data, out=out, seed=seed, trainer=QUIET | trainer)
                found.append(round(truth.agreement(run.grouping), 2))
        print(f"{name}: exact on {found.count(1)} of {seeds}. Agreement: {found}", flush=True)


def speed(before: Path | None = None, repeats: int = 2, m3: Path = M3) -> None:
    """The CPU time of whole commands on every tenth M3 series, on one thread.

    Args:
        before: A checkout of an earlier release, to run the default command too.
        repeats: Passes over the commands. The quickest of each counts.
    """
    commands = {"Default": (ROOT, []), "K = 8": (ROOT, ["--groups=8"]), "One model": (ROOT, ["--method=mtl"])}
    commands |= {"Before": (before, [])} if before else {}
    seconds: dict[str, list[float]] = {name: [] for name in commands}
    with tempfile.TemporaryDirectory() as scratch:
        series(m3, 10).to_csv(path := Path(scratch) / "series.csv", index=False)
        fit = [
            sys.executable,
            "-m",
            "mtg",
            "fit",
            "--config=table",
            f"--data.path={path}",
            "--data.targets=label",
        ]
        fit += ["--data.task_column=task", "--data.split_column=split"]
        for name, (checkout, options) in list(commands.items()) * repeats:
            start, out = _children_seconds(), f"--out={tempfile.mkdtemp(dir=scratch)}"
            environment = os.environ | {"OMP_NUM_THREADS": "1"}
            subprocess.run(
                [*fit, *options, out], cwd=checkout, env=environment, check=True, capture_output=True
            )
            seconds[name].append(round(_children_seconds() - start, 1))
    print(seconds)
    for name, other in (("Default", "Before"), ("K = 8", "One model"))[0 if before else 1 :]:
        print(f"{name} / {other}: {min(seconds[name]) / min(seconds[other]):.2f}")


def growth(m3: Path = M3) -> None:
    """The CPU time and the peak memory of the default at K = 4, on ever more M3 series."""
    for every in (10, 3, 1):
        with tempfile.TemporaryDirectory() as scratch:
            table, start = series(m3, every), time.process_time()
            loss = fit(table, scratch, groups=4).results["test"]["mean_loss"]
        seconds, peak = (
            time.process_time() - start,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        )
        print(f"{len(table):,} rows: {seconds:.0f} s, {peak:.1f} GiB, loss {loss:.3f}", flush=True)


def _children_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


if __name__ == "__main__":
    auto_cli([new_tasks, regressions, speed, growth])
