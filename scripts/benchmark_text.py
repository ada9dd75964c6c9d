"""The CPU time of a text run beside that of the prototype in the shared folder, both from a cold start.

python scripts/benchmark_text.py --fraction 0.5
"""

import ast
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from jsonargparse import auto_cli


def prototype(sketch: Path) -> str:
    """Its code up to the six adapters by family, without the linear baseline and the other runs."""
    statements = [ast.unparse(one) for one in ast.parse(sketch.read_text()).body]
    skipped = ("run(", "for task in range(M)", "print('linear")
    return "\n".join(
        [*(one for one in statements if not one.startswith(skipped)), "run('families', family, 8)"]
    )


def measured(command: list[object], scratch: str) -> tuple[float, float]:
    """CPU seconds on one thread, and the peak memory in GiB."""
    environment = os.environ | {
        "OMP_NUM_THREADS": "1",
        "MTG_CACHE": scratch,
        "TOKENIZERS_PARALLELISM": "false",
    }
    child = subprocess.Popen([sys.executable, *map(str, command)], env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"{command[:3]} failed.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20


def main(fraction: float = 1.0, shared: Path = Path(__file__).parents[2] / "shared") -> None:
    """
    Args:
        fraction: Of the texts, in each task and split.
        shared: The folder with tables/, reference/ and sketches/.
    """
    with tempfile.TemporaryDirectory() as scratch:
        table, path = (
            pd.read_csv(shared / "tables/mixed_text.csv.gz", keep_default_na=False),
            f"{scratch}/texts.csv",
        )
        table.groupby(["task", "split"]).sample(frac=fraction, random_state=0).to_csv(path, index=False)
        data = {"path": path, "text": "text,text_pair", "targets": "label", "task_column": "task"}
        data |= {"split_column": "split", "max_length": "48"}  # as the prototype cuts them
        fit = [
            "-m",
            "mtg",
            "fit",
            "--config=text",
            "--groups=6",
            "--trainer.max_epochs=3",
            f"--out={scratch}/run",
        ]
        ours = measured([*fit, *(f"--data.{name}={value}" for name, value in data.items())], scratch)
        families = shared / "reference/mixed_text_families.csv"
        theirs = measured(["-c", prototype(shared / "sketches/adapters.py"), path, families], scratch)
    for name, (seconds, memory) in {"mtg": ours, "The prototype": theirs}.items():
        print(f"{name}: {seconds:.0f} s, {memory:.1f} GiB")
    print(f"Ratio: {ours[0] / theirs[0]:.2f}")


if __name__ == "__main__":
    auto_cli(main)
