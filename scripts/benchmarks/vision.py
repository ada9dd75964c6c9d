"""Time the vision preset from a cold start, on a tenth of the images, and with a full cache.

scripts/benchmark vision data/images/products.zip data/images/products.csv
"""

import tempfile
from pathlib import Path

import pandas as pd
from jsonargparse import auto_cli

from scripts.benchmarks.helpers.commands import measured


def timed_fit(name: str, root: Path, labels: Path, scratch: str, seed: int = 0) -> float:
    """Run the bare preset with its cache in `scratch`, and return its CPU time."""
    options = [f"--data.root={root}", f"--data.labels={labels}", f"--seed={seed}", f"--out={scratch}/{seed}"]
    seconds, _ = measured(name, ["-m", "mtg", "fit", "--config=vision", *options], scratch)
    return seconds


def main(root: Path, labels: Path) -> None:
    """Print the CPU time and the peak memory of three runs, and their ratios.

    Args:
        root: A folder or an archive of images.
        labels: A table with one row for each image.
    """
    with tempfile.TemporaryDirectory() as scratch:
        tenth = Path(scratch, "tenth.csv")
        pd.read_csv(labels, dtype=str).sample(frac=0.1, random_state=0).to_csv(tenth, index=False)
        few = timed_fit("A tenth of the images", root, tenth, scratch)
    with tempfile.TemporaryDirectory() as scratch:
        cold = timed_fit("All images", root, labels, scratch)
        warm = timed_fit("A second seed", root, labels, scratch, seed=1)
    print(f"Ten times the images take {cold / few:.1f} times as long.")
    print(f"A second seed takes {warm / cold:.2f} of the first one's time.")


if __name__ == "__main__":
    auto_cli(main, prog="scripts/benchmark vision")
