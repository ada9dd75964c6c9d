"""Measure the grouping of tasks that each have their own examples.

Each measurement adds its rows to docs/results/own-examples.csv.

    scripts/benchmark own_examples mhc1|planted|landmine|scale [--seeds 0 1 2]
"""

import argparse
import json
import resource
import tempfile
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mtg
from mtg.config import Config
from mtg.data import Planted, Table, TaskDataModule
from mtg.grouping import Grouping
from mtg.runs.fit import fit
from mtg.studies.plan import grouping_entries
from scripts.benchmarks import ROOT

QUIET = {"trainer": {"enable_progress_bar": False}}
COLUMNS = [
    "data",
    "method",
    "groups",
    "seed",
    "epochs",
    "val_loss",
    "test_loss",
    "worst_test_loss",
    "accuracy",
    "f1",
    "auroc",
    "agreement",
    "cpu_seconds",
]


@dataclass
class Measurements:
    """Each measurement reads from `data`, trains its runs in `scratch`, and adds rows to the tables in `out`."""

    data: Path
    out: Path
    scratch: Path
    epochs: int | None = None

    def mhc1(self, seeds: Sequence[int], methods: Sequence[str] = ()) -> None:
        """Compare the methods and the published supertypes on the alleles of MHC-I."""
        path = self.data / "tables/mhc1.csv.gz"
        base = _config("table", ROOT / "examples/mhc1.yaml", data={"path": str(path)})
        data = base.data()
        published = pd.read_csv(self.data / "reference/mhc1_supertypes.csv")
        published = published[published["allele"].isin([task.name for task in data.tasks])]
        supertypes = Grouping(published.groupby("supertype")["allele"].agg(list).tolist())
        given = grouping_entries(base, [supertypes], [])[0].config  # what `mtg evaluate` trains
        for seed in seeds:
            for method in methods or ("stch-set", "mtl", "som", "random", "supertypes", "stl"):
                config = given if method == "supertypes" else base.updated(method=method)
                folder = self._run("mhc1", method, config.updated(seed=seed), data, supertypes)
                if method in ("stch-set", "mtl", "stl"):
                    self._append_task_losses(method, seed, data, _results(folder))

    def planted(self, seeds: Sequence[int], methods: Sequence[str] = ()) -> None:
        """Look for the known groups of `planted_table`."""
        for seed in seeds:
            data = Table(planted_table(seed), "y", task_column="task")
            truth = Grouping([[f"g{group}_t{task}" for task in range(8)] for group in range(3)])
            for method in methods or ("stch-set",):
                self._run("planted", method, _config("table", seed=seed, method=method), data, truth)

    def landmine(self, seeds: Sequence[int], methods: Sequence[str] = ()) -> None:
        """Look for the two known groups of the landmine fields."""
        data = Table(self.data / "tables/landmine.csv.gz", "mine", task_column="field")
        truth = Grouping([list(map(str, range(1, 16))), list(map(str, range(16, 30)))])
        for seed in seeds:
            for method in methods or ("stch-set", "mtl"):
                config = _config("table", seed=seed, method=method, groups=2)
                self._run("landmine", method, config, data, truth)

    def scale(self, seeds: Sequence[int], methods: Sequence[str] = ()) -> None:
        """Time 5,000 tasks with a million rows. This prints the peak memory, so give it a process of its own."""
        random = np.random.default_rng(seeds[0])
        task = random.integers(5000, size=1_000_000)
        inputs = random.standard_normal((1_000_000, 8))
        frame = pd.DataFrame(inputs).add_prefix("x")
        frame = frame.assign(task=task, y=np.sin(2 * inputs[np.arange(len(task)), task % 8]))
        data = Table(frame, "y", task_column="task", batch_size=4096)
        runs = {}
        for count in (10, 1):
            config = _config("table", groups=count, backbone={"width": 24}, trainer={"max_epochs": 1})
            runs[count] = mtg.Run(self._run("scale", "stch-set", config, data))
            print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB")
        for count in (1, 10) * 3:
            models = len(runs[count].model.backbones)
            start = time.process_time()
            runs[count].predict(frame[:200_000])
            print(f"200,000 predictions with {models} models in use: {time.process_time() - start:.2f} s")

    def _run(
        self, name: str, method: str, config: Config, data: TaskDataModule, truth: Grouping | None = None
    ) -> Path:
        """Train one run, print and store its row, and return its folder."""
        if self.epochs:
            config = config.updated(trainer={**config["trainer"], "max_epochs": self.epochs})
        start = time.process_time()
        folder = Path(tempfile.mkdtemp(dir=self.scratch))
        fit(replace(config, data_object=data), folder, resume=False, finish=lambda _: None)
        results = _results(folder)
        tests = pd.DataFrame([task["test"] for task in results["tasks"].values()])
        row = {
            "data": name,
            "method": method,
            "groups": results["groups"],
            "seed": config["seed"],
            "epochs": config["trainer"]["max_epochs"],
            "val_loss": results["val"]["mean_loss"],
            "test_loss": results["test"]["mean_loss"],
            "worst_test_loss": results["test"]["worst_loss"],
            **{metric: tests[metric].mean() for metric in ("accuracy", "f1", "auroc") if metric in tests},
            "agreement": truth.agreement(Grouping.load(folder)) if truth else None,
            "cpu_seconds": round(time.process_time() - start),
        }
        print(row, flush=True)
        _append(self.out / "own-examples.csv", pd.DataFrame([row], columns=COLUMNS))
        return folder

    def _append_task_losses(
        self, method: str, seed: int, data: TaskDataModule, results: dict[str, Any]
    ) -> None:
        rows = [
            {
                "method": method,
                "seed": seed,
                "task": task.name,
                "train_rows": task.own_examples[0],
                "test_loss": results["tasks"][task.name]["test"]["loss"],
            }
            for task in data.tasks
        ]
        _append(self.out / "own-examples-mhc1-tasks.csv", pd.DataFrame(rows))


def planted_table(seed: int) -> pd.DataFrame:
    """Draw three groups of eight binary tasks, with 100 to 3,000 rows each, dealt at random."""
    sizes = np.random.default_rng(seed).permutation(np.geomspace(100, 3000, 24).round().astype(int))
    wide = Planted(sizes=(8, 8, 8), rows=int(sizes.sum()), seed=seed).examples
    task = np.repeat(np.arange(24), sizes)
    rows = np.arange(sizes.sum())
    names = np.array([one.name for one in wide.tasks])
    inputs = pd.DataFrame(wide.inputs[rows]).add_prefix("x")
    return inputs.assign(task=names[task], y=wide.targets[rows, task])


def _config(*layers: str | Path | Mapping[str, Any], **settings: Any) -> Config:
    return Config.resolve([*layers, QUIET], settings)


def _results(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "results.json").read_text())


def _append(path: Path, rows: pd.DataFrame) -> None:
    rows.round(4).to_csv(path, mode="a", header=not path.exists(), index=False)


def main() -> None:
    """Take the measurement that the command line names."""
    parser = argparse.ArgumentParser(
        "scripts/benchmark own_examples", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=["mhc1", "planted", "landmine", "scale"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--methods", nargs="+", default=[])
    parser.add_argument("--epochs", type=int, help="In place of the config's.")
    parser.add_argument("--data", type=Path, default=ROOT / "data", help="Holds tables/ and reference/.")
    parser.add_argument("--out", type=Path, default=ROOT / "docs/results")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        measurements = Measurements(options.data, options.out, Path(folder), options.epochs)
        measure = getattr(measurements, options.what)
        measure(options.seeds, options.methods)


if __name__ == "__main__":
    main()
