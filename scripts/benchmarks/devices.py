"""Measure what more processes give: a study's time, and a sharded run's memory.

scripts/benchmark devices jobs data/tables/yeast.arff
scripts/benchmark devices memory
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd
from jsonargparse import auto_cli
from pytorch_lightning import Callback, LightningModule, Trainer

from mtg.models.sharding import part
from scripts.benchmarks import ROOT


def run(*arguments: object, **variables: str) -> str:
    """Run an `mtg` command on one thread, with further environment variables, and return its output."""
    command = [sys.executable, "-m", "mtg", *map(str, arguments)]
    environment = os.environ | {"OMP_NUM_THREADS": "1"} | variables
    finished = subprocess.run(
        command, cwd=ROOT, env=environment, check=True, stdout=subprocess.PIPE, text=True
    )
    return finished.stdout


def jobs(yeast: Path, seeds: str = "0,1,2,3,4,5", count: int = 2) -> None:
    """Time the whole command of a default study, with one job on one thread and then with `count` jobs."""
    study = [
        "compare",
        "--config=table",
        f"--data.path={yeast.absolute()}",
        "--data.targets=Class*",
        f"--seeds={seeds}",
    ]
    seconds = []
    results = []
    for at_once in (1, count):
        with tempfile.TemporaryDirectory() as out:
            start = time.perf_counter()
            run(*study, f"--jobs={at_once}", f"--out={out}")
            seconds.append(time.perf_counter() - start)
            runs = pd.read_csv(Path(out) / "comparison.csv")
            results.append(runs.drop(columns=["seconds", "search_seconds"]))
    pd.testing.assert_frame_equal(*results, check_exact=True)
    print(f"{len(results[0])} runs with the same results: {seconds[0]:.0f} s and {seconds[1]:.0f} s")
    print(f"{count} jobs are {seconds[0] / seconds[1]:.2f} times as fast.")


class Memory(Callback):
    """Print what each process holds after the third step, and its peaks, on Linux."""

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if trainer.global_step == 0:
            self._before = _peak()
            Path("/proc/self/clear_refs").write_text("5")  # resets the peak

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if trainer.global_step == 3:
            weights = list(pl_module.parameters())
            state = [value for one in trainer.optimizers[0].state.values() for value in one.values()]
            held = sum(part(values).nbytes for values in weights + state) / 2**30
            self._line = f"Process {trainer.global_rank}: {sum(one.numel() for one in weights):,} parameters"
            self._line += f", weights and optimiser state {held:.2f} GiB, peak of the steps {_peak():.2f} GiB"

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        print(f"{self._line}, peak with a checkpoint {max(self._before, _peak()):.2f} GiB", flush=True)


def _peak() -> float:
    """Read this process's peak resident memory, in GiB."""
    status = Path("/proc/self/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 2**20


def memory(groups: int = 8, width: int = 2500, blocks: int = 4) -> None:
    """Print the memory of four steps of the default method on two CPU processes, under DDP and sharded."""
    fit = [
        "fit",
        "--config=table",
        "--data=Planted",
        "--data.rows=256",
        "--tune=null",
        f"--groups={groups}",
        f"--backbone.width={width}",
        f"--backbone.blocks={blocks}",
        "--data.batch_size=64",
        "--trainer.max_epochs=1",
        "--trainer.devices=2",
        "--trainer.accelerator=cpu",
        "--trainer.callbacks=scripts.benchmarks.devices.Memory",
    ]
    for strategy in ("ddp", "sharded"):
        with tempfile.TemporaryDirectory() as out:
            # So that freed memory goes back to the system, and the peak is what was in use.
            output = run(*fit, f"--trainer.strategy={strategy}", f"--out={out}", MALLOC_MMAP_MAX_="65536")
        lines = [line for line in output.splitlines() if line.startswith("Process")]
        print(strategy, *lines, sep="\n  ")


if __name__ == "__main__":
    auto_cli([jobs, memory], prog="scripts/benchmark devices")
