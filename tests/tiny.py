"""A run of about a second, and parts that a user might write."""

import json
import os
import signal
import subprocess
from pathlib import Path

import numpy as np
import torch
import yaml
from pytorch_lightning import Callback
from torch import nn

from mtg.config import Config
from mtg.data import Examples, Task, TaskDataModule
from mtg.models import ResidualMLP
from mtg.runs.fit import fit
from mtg.training import Loss

TASKS = [
    Task("yes"),
    Task("colour", "multiclass", ("red", "green", "blue")),
    Task("size", "regression"),
    Task("rare"),
]
TINY = {
    "groups": 2,
    "data": {"class_path": "tests.tiny.Mixed", "batch_size": 16},
    "backbone": {"class_path": "ResidualMLP", "width": 8},
    "optimizer": {"lr": 0.02},
    "trainer": {"max_epochs": 3, "enable_progress_bar": False, "accelerator": "cpu", "precision": "32-true"},
}
# Lets a child process import this module from any folder.
CHILD_ENVIRONMENT = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1]), "OMP_NUM_THREADS": "1"}


class Mixed(TaskDataModule):
    """Every kind of task, missing labels, and splits that no number of processes divides."""

    def __init__(self, rows: int = 163, **kwargs):
        super().__init__(**kwargs)
        self.rows = rows

    def load(self):
        random = np.random.default_rng(0)
        x = random.standard_normal((self.rows + 37 + 53, 6))
        y = np.stack([x[:, 0] > 0, x[:, 1:4].argmax(1), 1000 + 50 * x[:, 4], x[:, 5] > 0.5], axis=1)
        y[random.random(y.shape) < [0.1, 0.2, 0.3, 0.7]] = np.nan
        parts = np.split(np.arange(len(x)), [self.rows, self.rows + 37])
        return Examples(TASKS, x, y, dict(zip(("train", "val", "test"), parts, strict=True)))


class Plain(nn.Sequential):
    """Without batch norm or dropout, the way a batch is shared out cannot matter."""

    def __init__(self, width: int = 8):
        super().__init__(nn.LazyLinear(width), nn.Tanh())


def members_without_batch_norm():
    """As with `Plain`, the way a batch is shared out cannot matter."""
    backbone = ResidualMLP(4, dropout=0.0, members=2, gates=True, task_embedding=2)
    backbone.blocks[0][0] = nn.Identity()
    backbone.exit[0] = nn.Identity()
    return backbone


class BreaksLater(Loss):
    def __init__(self, calls: int):
        super().__init__()
        self.calls = calls

    def regression(self, predictions, targets):
        self.calls -= 1
        return super().regression(predictions, targets) * (1 if self.calls > 0 else torch.nan)


class Interrupt(Callback):
    """Signals its own process at the step and rank in $INTERRUPT, which is no part of the config.

    With "all" for the rank, each process signals its own group, as torchrun does to stop it.
    """

    def on_train_batch_end(self, trainer, *_):
        step, rank, name = os.environ.get("INTERRUPT", "0 0 -").split()
        if trainer.global_step != int(step):
            return
        if rank == "all":
            assert os.getpgrp() == os.getpid(), "needs a group of its own, which torchrun gives it"
            subprocess.run(
                ["sh", "-c", f"kill -s {name[3:]} -- -{os.getpid()}"], start_new_session=True, check=True
            )
        elif trainer.global_rank == int(rank):
            os.kill(os.getpid(), getattr(signal, name))


def train(out, *layers, resume=False, **settings):
    """Like `mtg.fit`, without the page. Gives the results."""
    fit(Config.resolve([TINY, *layers], settings), Path(out), resume, finish=lambda folder: None)
    return results_of(out)


def suited_to(method):
    """The settings that run a method on four tasks."""
    return {"method": method} | ({"data": {"class_path": "tests.own.Shops"}} if method == "embedding" else {})


def results_of(folder):
    """A run's figures, without its times."""
    results = json.loads((Path(folder) / "results.json").read_text())
    return {key: value for key, value in results.items() if "seconds" not in key}


def tiny_file(folder):
    path = Path(folder) / "tiny.yaml"
    path.write_text(yaml.safe_dump(TINY))
    return path
