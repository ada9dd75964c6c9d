"""Time a text run beside plain PyTorch, both from a cold start.

scripts/benchmark text data/tables/mixed_text.csv.gz --fraction 0.33
"""

import json
import tempfile
from pathlib import Path

import pandas as pd
from jsonargparse import auto_cli

from scripts.benchmarks.helpers.commands import measured

BASELINE = Path(__file__).parent / "helpers/plain_text_baseline.py"
GROUPS = 6
EPOCHS = 3
MAX_LENGTH = 48


def main(texts: Path, fraction: float = 1.0) -> None:
    """Print the CPU time, peak memory and test loss of mtg and of plain PyTorch on a table of texts.

    Args:
        texts: A table with the columns task, text, text_pair, label and split.
        fraction: The share of the texts to use, in each task and split.
    """
    with tempfile.TemporaryDirectory() as scratch:
        path = f"{scratch}/texts.csv"
        table = pd.read_csv(texts, keep_default_na=False)
        table.groupby(["task", "split"]).sample(frac=fraction, random_state=0).to_csv(path, index=False)
        fit = [
            "fit",
            f"--groups={GROUPS}",
            f"--trainer.max_epochs={EPOCHS}",
            f"--out={scratch}/run",
            f"--data.path={path}",
            "--data.text=text,text_pair",
            "--data.targets=label",
            "--data.task_column=task",
            "--data.split_column=split",
            f"--data.max_length={MAX_LENGTH}",
        ]
        ours, _ = measured("mtg", ["-m", "mtg", *fit], scratch)
        our_loss = json.loads(Path(scratch, "run/results.json").read_text())["test"]["mean_loss"]
        plain, plain_loss = measured("Plain PyTorch", [BASELINE, path, GROUPS, EPOCHS, MAX_LENGTH], scratch)
    print(f"mtg takes {ours / plain:.2f} times as long.")
    print(f"Mean test loss: mtg {our_loss:.3f}, plain PyTorch {float(plain_loss):.3f}")


if __name__ == "__main__":
    auto_cli(main, prog="scripts/benchmark text")
