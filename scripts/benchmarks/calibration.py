"""Count how often `compare` is right, on generated tables whose true gain is known.

The true gain is that on fresh rows. A table's test split stands for them: it is far larger than its validation
split, and no choice sees it.

    scripts/benchmark calibration --out runs/calibration              # train what is missing, then report
    scripts/benchmark calibration --out runs/calibration --shard 0/2  # every second table, to run two at once
"""

import argparse
from dataclasses import asdict, dataclass
from itertools import count
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from mtg import Comparison
from mtg.config import Config
from mtg.data import Planted, Table
from mtg.studies.gains import gain_on_test
from mtg.studies.plan import method_entries
from mtg.studies.runner import run_study

METHODS = ["stch-set", "mtl", "ensemble"]
GROUPS = 3
FRESH_ROWS = 8000
SEEDS = 3
PLANTED_TABLES = 20
LEAST_GAIN = 5
MOST_GAIN = 10
RECIPE = {
    "tune": None,
    "backbone": {"members": 2, "width": 32, "dropout": 0.0, "input_dropout": 0.0},
    "optimizer": {"lr": 0.02, "weight_decay": 0.1},
    "trainer": {"max_epochs": 12, "enable_progress_bar": False},
}


@dataclass(frozen=True)
class Case:
    """A case describes one generated table.

    `signal` is "coins", "shared" or "planted". A long table has one task per row.
    """

    signal: str
    rows: int
    is_long: bool
    is_binary: bool
    seed: int

    @property
    def name(self) -> str:
        return f"{self.signal}-{self.seed}"

    def table(self) -> Table:
        """Generate the table, with the fresh rows as its test split."""
        random = np.random.default_rng(self.seed)
        val = self.rows // 5
        fresh = 3 * FRESH_ROWS if self.is_long else FRESH_ROWS
        split = np.repeat(["train", "val", "test"], [self.rows - val, val, fresh])
        draw = self._planted if self.signal == "planted" else self._alike
        inputs, labels = draw(len(split), random)
        frame = pd.DataFrame(inputs).add_prefix("x").assign(split=split)
        settings = {"split_column": "split", "batch_size": max(64, self.rows // 20)}
        if not self.is_long:
            return Table(frame.join(pd.DataFrame(labels).add_prefix("y")), "y*", **settings)
        task = random.integers(labels.shape[1], size=len(frame))
        frame = frame.assign(task=[f"y{one}" for one in task], y=labels[np.arange(len(frame)), task])
        return Table(frame, "y", task_column="task", **settings)

    def _planted(self, rows: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw three groups of three tasks, each group with hidden features of its own."""
        kind: Literal["binary", "regression"] = "binary" if self.is_binary else "regression"
        examples = Planted(kind=kind, rows=rows, seed=self.seed).examples
        inputs = examples.inputs[np.arange(rows)]
        labels = np.asarray(examples.targets)[:rows]
        if self.is_binary:
            return inputs, labels
        return inputs, labels + 0.5 * random.standard_normal(labels.shape)

    def _alike(self, rows: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw six tasks that differ only by their noise."""
        inputs = random.standard_normal((rows, 12))
        a, b, c, d = inputs[:, :4, None].transpose(1, 0, 2)
        signal = a + b + 2 * c * d if self.signal == "shared" else 0.0
        if self.is_binary:
            return inputs, (signal + random.logistic(size=(rows, 6)) > 0).astype(int)
        return inputs, signal + 2 * random.standard_normal((rows, 6))


def without_groups() -> list[Case]:
    """List the tables whose tasks have no groups, so that grouping has nothing to gain."""
    sizes = np.geomspace(500, 5000, 20).round().astype(int).tolist()
    cases = []
    for signal in ("coins", "shared"):
        for number, rows in enumerate(sizes):
            is_long = number % 4 == 3
            is_binary = signal == "coins" or number % 3 > 0
            cases.append(Case(signal, rows, is_long, is_binary, seed=number))
    return cases


def with_groups(slot: int, out: Path) -> Case:
    """Find the slot's first planted table whose gain on fresh rows is in range."""
    is_long = slot % 5 == 4
    for seed in count(1000 * (slot + 1)):
        rows = 5000 if is_long else int(np.random.default_rng(seed).integers(1000, 3000))
        case = Case("planted", rows, is_long, is_binary=(slot + seed) % 2 == 0, seed=seed)
        if LEAST_GAIN <= fresh_gain(study(case, out)) <= MOST_GAIN:
            break
    return case


def study(case: Case, out: Path) -> Comparison:
    """Do what `mtg.compare` does, but for the pages, which would take longer than the training."""
    config = Config.resolve(["table"], RECIPE | {"data": case.table()})
    entries = method_entries(config, METHODS, [GROUPS], {})
    folder, failed = run_study(entries, range(SEEDS), out / case.name, (0, 1), finish=lambda folder: None)
    assert not failed, failed
    return Comparison.load(folder)


def fresh_gain(comparison: Comparison) -> float:
    """Return the grouping's gain on fresh rows, over the rival that is the better one there."""
    grouping, *rivals = comparison.entries
    return min(gain_on_test(grouping, rival) for rival in rivals)


def judged(case: Case, comparison: Comparison) -> dict[str, object]:
    """Set the verdict beside the gain on fresh rows, as one row of the results."""
    advice = comparison.verdict.advice
    contest = advice.contest
    assert contest is not None
    fresh = gain_on_test(contest.grouping, contest.rival)
    return asdict(case) | {
        "rival": contest.rival.label,
        "fresh_gain": fresh,
        "gain": contest.gain.estimate,
        "low": contest.gain.low,
        "high": contest.gain.high,
        "outcome": contest.outcome,
        "advised": not advice.choice.is_baseline,
        "covers": contest.gain.low <= fresh <= contest.gain.high,
    }


def summary(results: pd.DataFrame) -> pd.DataFrame:
    """Count the verdicts and average the gains, for each kind of signal."""
    results = results.assign(
        bias=results["gain"] - results["fresh_gain"], as_good=results["outcome"] == "no gain"
    )
    return results.groupby("signal").agg(
        tables=("seed", "size"),
        fresh_gain=("fresh_gain", "mean"),
        bias=("bias", "mean"),
        advised=("advised", "sum"),
        as_good=("as_good", "sum"),
        covers=("covers", "sum"),
    )


def main() -> None:
    """Train the runs that the command line's shard lacks, and print its summary."""
    parser = argparse.ArgumentParser(
        "scripts/benchmark calibration", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--shard", default="0/1")
    options = parser.parse_args()
    index, shards = map(int, options.shard.split("/"))
    cases = without_groups()[index::shards]
    cases += [with_groups(slot, options.out) for slot in range(index, PLANTED_TABLES, shards)]
    results = pd.DataFrame(judged(case, study(case, options.out)) for case in cases)
    if shards == 1:
        results.round(3).to_csv(options.out / "calibration.csv", index=False)
    print(summary(results).round(2))


if __name__ == "__main__":
    main()
