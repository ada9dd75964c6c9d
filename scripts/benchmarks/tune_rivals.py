"""Chooses the defaults of the single-model rivals on validation data. It never reads a test result.

    python scripts/tune_rivals.py TABLES --out runs/rivals    TABLES holds yeast.arff, wq.arff, mhc1 and landmine

A setting's score is the geometric mean over the tables of its validation loss, as a mean over two seeds.
"""

import argparse
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mtg.config import Config
from mtg.runs.fit import fit
from mtg.studies.stored import StoredRun

SEEDS = (100, 101)
TABLES: dict[str, tuple[list[Any], dict[str, Any]]] = {
    "yeast.arff": ([], {"targets": "Class*"}),
    "wq.arff": ([], {"targets": "[0-9]*"}),
    "mhc1.csv.gz": ([Path(__file__).parents[2] / "examples/mhc1.yaml"], {}),
    "landmine.csv.gz": ([], {"targets": "mine", "task_column": "field", "batch_size": 512}),
}


def grid(**values: list[Any]) -> list[dict[str, Any]]:
    return [dict(zip(values, chosen, strict=True)) for chosen in product(*values.values())]


TRIALS = {
    "embedding": (["mhc1.csv.gz", "landmine.csv.gz"], grid(size=[4, 16, 64, 256], layers=[1, None])),
    "uncertainty": (["yeast.arff", "wq.arff"], grid(rate=[0.1, 0.3, 1, 3, 10, 30])),
    "famo": (["yeast.arff", "wq.arff"], grid(rate=[0.001, 0.005, 0.025], memory=[0, 0.9])),
    "mmoe": (["yeast.arff", "wq.arff"], grid(experts=[1, 2, 4], gate_dropout=[0, 0.2])),
    "pcgrad": (["yeast.arff", "wq.arff"], grid(every=[1, 4, 16], heads=[True, False])),
}


def val_loss(table: Path, method: str, arguments: dict[str, Any], out: Path) -> float:
    layers, data = TABLES[table.name]
    settings = {"method": method, "method_args": arguments, "data": data | {"path": table}, "tune": None}
    config = Config.resolve(["table", *layers, {"trainer": {"enable_progress_bar": False}}], settings)
    name = "-".join([table.name.partition(".")[0], method, *map(str, arguments.values())])
    runs = [
        fit(config.updated(seed=seed), out / f"{name}-seed{seed}", True, lambda _: None) for seed in SEEDS
    ]
    return float(np.mean([StoredRun.load(run).totals.at["mean_loss", "val"] for run in runs]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    options, parts = parser.parse_args(), []
    for method, (tables, settings) in TRIALS.items():
        losses = pd.DataFrame(
            [
                [val_loss(options.tables / table, method, one, options.out) for table in tables]
                for one in settings
            ],
            index=[" ".join(f"{name}={value}" for name, value in one.items()) for one in settings],
            columns=[table.partition(".")[0] for table in tables],
        )
        parts.append(losses.assign(score=np.exp(np.log(losses).mean(axis=1))).sort_values("score").round(5))
        print(method, parts[-1], sep="\n", flush=True)
    pd.concat(parts, keys=list(TRIALS), names=["method", "setting"]).to_csv(options.out / "rivals.csv")


if __name__ == "__main__":
    main()
