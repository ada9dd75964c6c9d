"""Count how often `--groups auto` finds the right K, and time it beside a run at that K.

scripts/benchmark group_count runs/group-count
"""

import time
from pathlib import Path

import pandas as pd
from jsonargparse import auto_cli

import mtg
from mtg.data import Planted, TaskDataModule
from scripts.benchmarks.calibration import Case

SIZES = [(3, 3), (2, 4, 3), (3, 3, 3, 3), (2, 3, 2, 3, 2), (3, 3, 3, 3, 3, 3)]
SIZES += [(5, 2), (3, 3, 3), (4, 2, 3, 2), (3, 3, 3, 3, 3), (2, 3, 2, 4, 2, 3)]
ROWS = 4000


def tables(first_seed: int) -> list[tuple[str, int, TaskDataModule]]:
    """Give ten tables with planted groups and ten with none, each with its name and its true K."""
    found: list[tuple[str, int, TaskDataModule]] = []
    for number, sizes in enumerate(SIZES):
        data = Planted(
            sizes=sizes, kind="regression" if number % 2 else "binary", rows=ROWS, seed=first_seed + number
        )
        found.append((f"planted-{first_seed + number}", len(sizes), data))
    for number in range(10):
        signal = "shared" if number % 2 else "coins"
        case = Case(
            signal, 1000 + 300 * number, number >= 8, is_binary=number % 4 != 3, seed=first_seed + number
        )
        found.append((case.name, 1, case.table()))
    return found


def timed_fit(data: TaskDataModule, groups: int | str, out: Path) -> tuple[int, float]:
    """Give the K of a run of the bare preset, and its CPU time."""
    started = time.process_time()
    run = mtg.fit("table", data=data, groups=groups, out=out, verbose=False)
    return run.results["groups"], time.process_time() - started


def main(out: Path, first_seed: int = 0, time_every: int = 2) -> None:
    """Print each table's true and chosen K, and the time of `auto` over that of a run at the chosen K.

    Args:
        out: A new folder for the runs.
        first_seed: Draws the tables. The rule was tuned from 100.
        time_every: Only every so many tables get that second run.
    """
    rows = []
    for number, (name, true, data) in enumerate(tables(first_seed)):
        chosen, seconds = timed_fit(data, "auto", out / name)
        rows.append({"table": name, "true": true, "chosen": chosen})
        if number // 2 % time_every == 0:
            rows[-1]["time ratio"] = seconds / timed_fit(data, chosen, out / f"{name}-given")[1]
        print(rows[-1], flush=True)
    print(pd.DataFrame(rows).round(2).to_string(index=False))


if __name__ == "__main__":
    auto_cli(main, prog="scripts/benchmark group_count")
