"""Describe this machine's GPU, and time the celeba9 net on it with images of noise.

`scripts/check_gpu` runs both. `speed` also runs on a CPU, where fewer steps are enough.

    scripts/benchmark gpu describe
    scripts/benchmark gpu speed
"""

import platform
import tempfile
import time

import numpy as np
import pytorch_lightning
import torch
from jsonargparse import auto_cli
from pytorch_lightning import Callback, Trainer

import mtg
from mtg.data import Examples, Task, TaskDataModule
from mtg.data.examples import consecutive_splits
from mtg.devices import cuda_fault
from mtg.runs.hardware import device_name

TASKS = 9
_step_ends: list[float] = []


class Noise(TaskDataModule):
    """Has images of CelebA's size, with labels drawn by chance."""

    def __init__(self, rows: int, batch_size: int) -> None:
        super().__init__(batch_size=batch_size)
        self.sizes = [rows, batch_size, batch_size]

    def load(self) -> Examples:
        random = np.random.default_rng(0)
        images = random.integers(256, size=(sum(self.sizes), 64, 64, 3), dtype=np.uint8)
        labels = random.integers(2, size=(len(images), TASKS)).astype(float)
        return Examples(
            [Task(f"task {number}") for number in range(TASKS)],
            images,
            labels,
            consecutive_splits(self.sizes),
        )


class Clock(Callback):
    """Notes when the device has finished each step."""

    def on_train_batch_end(self, trainer: Trainer, *_: object) -> None:
        if trainer.strategy.root_device.type == "cuda":
            torch.cuda.synchronize()
        _step_ends.append(time.perf_counter())


def describe() -> None:
    """Print the versions and the GPUs, and exit with a message if torch cannot use one."""
    print(f"Python {platform.python_version()} on {platform.platform()}")
    print(
        f"torch {torch.__version__} for CUDA {torch.version.cuda}, Lightning {pytorch_lightning.__version__}"
    )
    fault = (
        cuda_fault() if torch.cuda.device_count() else "No GPU was found. Check the driver with nvidia-smi."
    )
    if fault:
        raise SystemExit(fault)
    for number in range(torch.cuda.device_count()):
        memory = torch.cuda.get_device_properties(number).total_memory / 2**30
        print(f"GPU {number}: {device_name(torch.device('cuda', number))}, {memory:.0f} GiB")


def speed(steps: int = 60, batch_size: int = 256) -> None:
    """Print the images a second of one model and of three, by the median time of a step on one device."""
    for method, precision in (("mtl", "32-true"), ("stch-set", "32-true"), ("stch-set", "auto")):
        _step_ends.clear()
        trainer = {
            "max_epochs": 1,
            "precision": precision,
            "devices": 1,
            "callbacks": [{"class_path": f"{__name__}.Clock"}],
        }
        with tempfile.TemporaryDirectory() as folder:
            data = Noise(steps * batch_size, batch_size)
            run = mtg.fit("celeba9", data=data, method=method, trainer=trainer, out=folder, verbose=False)
            results = run.results
        rate = batch_size / np.median(np.diff(_step_ends))
        setting = f"{method}, K = {results['groups']}, precision {precision}"
        print(f"{setting}: {rate:,.0f} images a second on {results['latency_hardware']}")


if __name__ == "__main__":
    auto_cli([describe, speed], prog="scripts/benchmark gpu")
