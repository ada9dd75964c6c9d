"""The tables of docs/results.md on when grouping pays, from the studies of scripts/compare_equal_cost.

python scripts/equal_cost_table.py runs/equal-cost

It prints them, and replaces those studies' rows in docs/results/equal-cost.csv.
"""

from pathlib import Path

import pandas as pd
from jsonargparse import auto_cli

from mtg import Comparison

CSV = Path(__file__).parents[1] / "docs/results/equal-cost.csv"
METHODS = ["stch-set", "mtl", "wide", "ensemble", "embedding", "mmoe", "uncertainty", "famo", "pcgrad"]
VERDICTS = {"clear": "Grouping helps", "no gain": "One model is as good", "unproven": "The data cannot tell"}


def main(out: Path, names: str | None = None) -> None:
    """
    Args:
        out: The folder of the studies.
        names: Only these, separated by commas.
    """
    folders = (
        [out / name for name in names.split(",")]
        if names
        else [one.parent for one in sorted(out.glob("*/study.json"))]
    )
    studies = {folder.name: Comparison.load(folder) for folder in folders}
    losses = []
    for name, study in studies.items():
        if not (contest := study.verdict.advice.contest):
            continue
        summary, gain = study.summary.set_index("method"), contest.gain
        loss = {
            method: f"{row.mean_loss:.4f} ± {row.mean_loss_std:.4f}" for method, row in summary.iterrows()
        }
        rival, interval = contest.rival.label, f"{gain.estimate:.1f} ({gain.low:.1f} to {gain.high:.1f})"
        cells = [
            name,
            contest.grouping.groups,
            len(gain.by_seed),
            loss["stch-set"],
            f"`{rival}`",
            loss[rival],
        ]
        print(_row([*cells, interval.replace("-", "−"), VERDICTS[contest.outcome]]))
        losses.append([name, *(f"{summary.mean_loss[one]:.4f}" if one in loss else "" for one in METHODS)])
    print("", _row(["Data", *METHODS]), *map(_row, losses), sep="\n")
    stored = pd.read_csv(CSV)
    measured = pd.concat(study.runs.assign(data=name) for name, study in studies.items())[stored.columns]
    pd.concat([stored[~stored["data"].isin(studies)], measured]).round(5).to_csv(CSV, index=False)


def _row(cells: list[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"


if __name__ == "__main__":
    auto_cli(main)
