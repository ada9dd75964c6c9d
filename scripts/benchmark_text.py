"""The CPU time of a text run beside that of plain PyTorch, both from a cold start.

python scripts/benchmark_text.py data/tables/mixed_text.csv.gz --fraction 0.33
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from jsonargparse import auto_cli

BASELINE = Path(__file__).with_name("plain_text_baseline.py")
GROUPS, EPOCHS, MAX_LENGTH = 6, 3, 48


def measured(name: str, command: list[object], scratch: str) -> tuple[float, str]:
    """Prints the CPU time on one thread and the peak memory. Gives that time, and the command's output."""
    environment = os.environ | {
        "OMP_NUM_THREADS": "1",
        "MTG_CACHE": scratch,
        "TOKENIZERS_PARALLELISM": "false",
    }
    with (output := Path(scratch, "output")).open("w") as file:
        child = subprocess.Popen([sys.executable, *map(str, command)], env=environment, stdout=file)
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"{name} failed.")
    seconds = usage.ru_utime + usage.ru_stime
    print(f"{name}: {seconds:.0f} s, {usage.ru_maxrss / 2**20:.1f} GiB", flush=True)
    return seconds, output.read_text()


def main(texts: Path, fraction: float = 1.0) -> None:
    """
    Args:
        texts: A table with the columns task, text, text_pair, label and split.
        fraction: Of the texts, in each task and split.
    """
    with tempfile.TemporaryDirectory() as scratch:
        table, path = pd.read_csv(texts, keep_default_na=False), f"{scratch}/texts.csv"
        table.groupby(["task", "split"]).sample(frac=fraction, random_state=0).to_csv(path, index=False)
        data = {"path": path, "text": "text,text_pair", "targets": "label", "task_column": "task"}
        data |= {"split_column": "split", "max_length": MAX_LENGTH}
        fit = ["-m", "mtg", "fit", f"--groups={GROUPS}", f"--trainer.max_epochs={EPOCHS}"]
        fit += [f"--out={scratch}/run", *(f"--data.{name}={value}" for name, value in data.items())]
        ours, _ = measured("mtg", fit, scratch)
        our_loss = json.loads(Path(scratch, "run/results.json").read_text())["test"]["mean_loss"]
        plain, plain_loss = measured("Plain PyTorch", [BASELINE, path, GROUPS, EPOCHS, MAX_LENGTH], scratch)
    print(f"mtg takes {ours / plain:.2f} times as long.")
    print(f"Mean test loss: mtg {our_loss:.3f}, plain PyTorch {float(plain_loss):.3f}")


if __name__ == "__main__":
    auto_cli(main)
