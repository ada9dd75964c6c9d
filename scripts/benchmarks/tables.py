"""Set the table preset beside extra trees, CatBoost and TabM, with their test losses and CPU times.

Each run adds a row to the CSV file, so the same command goes on after a stop. The data folder holds tables/, and
for the further tables mulan/, with the ARFF files of github.com/tsoumakas/mulan. The peers need the `peers` extra.

    scripts/benchmark tables data --out docs/results/tables.csv
"""

import argparse
import logging
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import mtg
from mtg.data import Table
from mtg.files.frames import ReadOptions
from mtg.files.tables import read_chunks
from scripts.benchmarks.helpers.table_peers import PEERS, Arrays

OF_MTG = {"default": {}, "networks alone": {"forest": False}, "forest": {"method": "forest"}}
METHODS = ["default", "forest", *PEERS]
GROUPS = {"landmine": 2, "m3": 4}
# Mulan's files end with their targets.
MULAN_TARGETS = {
    "atp1d": 6,
    "emotions": 6,
    "enb": 2,
    "jura": 3,
    "edm": 2,
    "flags": 7,
    "oes97": 16,
    "slump": 3,
}


def greenhouse() -> pd.DataFrame:
    """Make the table of the tutorial, with half as many rows."""
    random = np.random.default_rng(0)
    table = pd.DataFrame()
    for place in range(3):
        readings = random.normal(size=(4, 2000))
        table[[f"x{place}{number}" for number in range(4)]] = readings.T
        a, b, c, d = readings
        risk = np.sin(2 * a + 2 * b) + np.cos(2 * c - d)
        table[f"y{place}a"] = risk + a / 2 > 0
        table[f"y{place}b"] = risk - c / 2 > 0
    return table


def every_third_series(path: Path) -> Table:
    """Read a third of M3's monthly series."""
    rows = pd.read_csv(path)
    rows = rows[rows["task"].isin(rows["task"].unique()[::3])]
    return Table(rows, "label", task_column="task", ignore="time", split_column="split")


def mulan(path: Path) -> Table:
    """Read one of Mulan's files."""
    columns = list(next(read_chunks(path, ReadOptions())).columns)
    return Table(path, columns[-MULAN_TARGETS[path.stem] :])


def sources(data: Path) -> dict[str, Callable[[], Table]]:
    """Name each table, with the function that reads it."""
    folder = data / "tables"
    alleles = {"ignore": "binder", "task_column": "allele", "group_column": "peptide"}
    found = {
        "tutorial": lambda: Table(greenhouse(), "y*"),
        "yeast": lambda: Table(folder / "yeast.arff", "Class*"),
        "wq": lambda: Table(folder / "wq.arff", "[0-9]*"),
        "scene": lambda: Table(folder / "scene.arff.gz", "Beach,Sunset,FallFoliage,Field,Mountain,Urban"),
        "osales": lambda: Table(folder / "osales.arff.gz", "Outcome_M*"),
        "qm9": lambda: Table(folder / "qm9.csv.gz", "y_*"),
        "landmine": lambda: Table(folder / "landmine.csv.gz", "mine", task_column="field"),
        "m3": lambda: every_third_series(folder / "m3_monthly.csv.gz"),
        "alleles": lambda: Table(folder / "mhc1.csv.gz", "log_ic50", **alleles),
    }
    for name in MULAN_TARGETS:
        path = data / "mulan" / f"{name}.arff"
        if path.exists():
            found[name] = lambda path=path: mulan(path)
    return found


def loss_on_test(name: str, table: Table, method: str, seed: int) -> float:
    """Train one method, and give the tasks' mean test loss."""
    if method in PEERS:
        arrays = Arrays.of(table)
        return arrays.loss(PEERS[method](arrays, seed), "test")
    settings = OF_MTG[method] | ({"groups": GROUPS[name]} if name in GROUPS else {})
    with tempfile.TemporaryDirectory() as folder:
        run = mtg.fit(data=table, seed=seed, out=folder, trainer={"enable_progress_bar": False}, **settings)
        return run.results["test"]["mean_loss"]


def measure(name: str, table: Table, methods: list[str], seeds: list[int], out: Path) -> None:
    """Add the runs that the CSV file lacks."""
    stored = pd.read_csv(out)
    done = set(zip(stored["data"], stored["method"], stored["seed"], strict=True))
    for method in methods:
        for seed in seeds:
            if (name, method, seed) not in done:
                rows = len(table.examples.labels)  # so that reading the file is not timed
                started = time.process_time()
                loss = loss_on_test(name, table, method, seed)
                with out.open("a") as file:
                    file.write(
                        f"{name},{rows},{method},{seed},{loss:.5g},{time.process_time() - started:.1f}\n"
                    )


def report(out: Path) -> None:
    """Print the losses as mean ± standard deviation over the seeds, and the mean CPU seconds."""
    runs = pd.read_csv(out).groupby(["data", "method"], sort=False)
    losses = runs["loss"].agg(lambda losses: f"{losses.mean():#.4g} ± {losses.std():.2g}")
    print(losses.unstack(sort=False).to_string(), end="\n\n")
    print(runs["cpu_seconds"].mean().unstack(sort=False).round().to_string())


def main() -> None:
    """Train what the command line asks for and the CSV file lacks, and print the tables."""
    parser = argparse.ArgumentParser(
        "scripts/benchmark tables", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--names", nargs="+", help="By default, every table that the folder has.")
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=[*OF_MTG, *PEERS])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    if not options.out.exists():
        options.out.write_text("data,rows,method,seed,loss,cpu_seconds\n")
    tables = sources(options.data)
    for name in options.names or tables:
        measure(name, tables[name](), options.methods, options.seeds, options.out)
    report(options.out)


if __name__ == "__main__":
    main()
