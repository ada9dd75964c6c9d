"""Choose the defaults of the single-model rivals on validation data.

It never reads a test result. A setting's score is the geometric mean over the tables of its validation loss, as a
mean over two seeds.

    scripts/benchmark tune_rivals data/tables --out runs/rivals
"""

import argparse
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtg.config import Config
from mtg.runs.fit import fit
from mtg.studies.stored import StoredRun
from scripts.benchmarks import ROOT


class Recipe(NamedTuple):
    """A table is read with these config files over the preset, and these settings of its data."""

    configs: list[Path]
    data: dict[str, Any]


class Search(NamedTuple):
    """A method is tried on these tables, with each of these settings of its arguments."""

    tables: list[str]
    settings: list[dict[str, Any]]


def grid(**values: list[Any]) -> list[dict[str, Any]]:
    """List every combination of the arguments' values."""
    return [dict(zip(values, chosen, strict=True)) for chosen in product(*values.values())]


SEEDS = (100, 101)
RECIPES = {
    "yeast.arff": Recipe([], {"targets": "Class*"}),
    "wq.arff": Recipe([], {"targets": "[0-9]*"}),
    "mhc1.csv.gz": Recipe([ROOT / "examples/mhc1.yaml"], {}),
    "landmine.csv.gz": Recipe([], {"targets": "mine", "task_column": "field", "batch_size": 512}),
}
SEARCHES = {
    "embedding": Search(["mhc1.csv.gz", "landmine.csv.gz"], grid(size=[4, 16, 64, 256], layers=[1, None])),
    "uncertainty": Search(["yeast.arff", "wq.arff"], grid(rate=[0.1, 0.3, 1, 3, 10, 30])),
    "famo": Search(["yeast.arff", "wq.arff"], grid(rate=[0.001, 0.005, 0.025], memory=[0, 0.9])),
    "mmoe": Search(["yeast.arff", "wq.arff"], grid(experts=[1, 2, 4], gate_dropout=[0, 0.2])),
    "pcgrad": Search(["yeast.arff", "wq.arff"], grid(every=[1, 4, 16], heads=[True, False])),
}


def val_loss(table: Path, method: str, arguments: dict[str, Any], out: Path) -> float:
    """Return a method's mean validation loss on a table over the seeds. Finished runs in `out` are reused."""
    recipe = RECIPES[table.name]
    settings = {
        "method": method,
        "method_args": arguments,
        "data": recipe.data | {"path": table},
        "tune": None,
    }
    config = Config.resolve(["table", *recipe.configs, {"trainer": {"enable_progress_bar": False}}], settings)
    name = "-".join([table.name.partition(".")[0], method, *map(str, arguments.values())])
    losses = []
    for seed in SEEDS:
        run = fit(config.updated(seed=seed), out / f"{name}-seed{seed}", resume=True, finish=lambda _: None)
        losses.append(StoredRun.load(run).totals.at["mean_loss", "val"])
    return float(np.mean(losses))


def ranking(method: str, search: Search, tables: Path, out: Path) -> pd.DataFrame:
    """Tabulate each setting's validation losses and its score, with the best setting first."""
    rows = {}
    for arguments in search.settings:
        label = " ".join(f"{name}={value}" for name, value in arguments.items())
        rows[label] = [val_loss(tables / table, method, arguments, out) for table in search.tables]
    columns = [table.partition(".")[0] for table in search.tables]
    losses = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    score = np.exp(np.log(losses).mean(axis=1))
    return losses.assign(score=score).sort_values("score").round(5)


def main() -> None:
    """Print each rival's ranking, and write them all to rivals.csv in the command line's folder."""
    parser = argparse.ArgumentParser(
        "scripts/benchmark tune_rivals", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("tables", type=Path, help=f"The folder that holds {', '.join(RECIPES)}.")
    parser.add_argument("--out", type=Path, required=True)
    options = parser.parse_args()
    rankings = {}
    for method, search in SEARCHES.items():
        rankings[method] = ranking(method, search, options.tables, options.out)
        print(method, rankings[method], sep="\n", flush=True)
    pd.concat(rankings, names=["method", "setting"]).to_csv(options.out / "rivals.csv")


if __name__ == "__main__":
    main()
