"""Measure what per-pixel tasks cost: a step beside plain PyTorch, and a run's memory.

Both use random images with NYUv2's three tasks, on the CPU.

    scripts/benchmark dense step
    scripts/benchmark dense memory
"""

import copy
import resource
import statistics
import sys
import tempfile
import time
from typing import Any, NamedTuple

import numpy as np
import torch
from jsonargparse import auto_cli
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn
from torch.nn import functional

import mtg
from mtg.data import Examples, MapLabels, Task, TaskDataModule
from mtg.models import EncoderDecoder, ModelSet, UNet
from mtg.runs.hardware import keep_freed_memory
from mtg.runs.training import quiet_lightning
from mtg.training import GroupingModule
from mtg.training.methods import StchSet

CLASSES = 13


class RandomScenes(TaskDataModule):
    """Random images have random maps of classes, depths and normals, whose top two rows are unlabelled."""

    def __init__(self, height: int, width: int, train: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.shape = (train + 8, height, width)

    def load(self) -> Examples:
        random = np.random.default_rng(0)
        normals = random.standard_normal((*self.shape, 3), np.float32)
        maps = [
            random.integers(0, CLASSES, self.shape).astype(np.float16),
            1 + random.random(self.shape, np.float32),
            normals / np.linalg.norm(normals, axis=-1, keepdims=True),
        ]
        for values in maps:
            values[:, :2] = np.nan
        tasks = [
            Task("segmentation", "segmentation", tuple(map(str, range(CLASSES)))),
            Task("depth", "depth"),
            Task("normal", "normals"),
        ]
        images = random.integers(0, 256, (*self.shape, 3), np.uint8)
        rows = np.arange(self.shape[0])
        splits = {"train": rows[8:], "val": rows[:4], "test": rows[4:8]}
        return Examples(tasks, images, MapLabels(maps), splits)


class PlainLoop:
    """Train the same nets on the sum of the same losses in plain PyTorch, from tensors that are in memory."""

    def __init__(self, models: ModelSet, data: RandomScenes) -> None:
        self.backbones = copy.deepcopy(models.backbones)
        features = models.heads[0].in_features
        self.heads = nn.ModuleList(
            nn.ModuleList(nn.Linear(features, width) for width in (CLASSES, 1, 3)) for _ in self.backbones
        )
        self.optimizer = torch.optim.AdamW(
            [*self.backbones.parameters(), *self.heads.parameters()], fused=True
        )
        classes, depth, normals = map(torch.from_numpy, data.examples.labels.values)
        self.images = torch.from_numpy(data.examples.inputs)
        self.classes = classes.nan_to_num(-1).long()
        self.depth = depth.nan_to_num()
        self.normals = normals.nan_to_num()
        self.batch_size = data.batch_size

    def step(self) -> None:
        """Take one optimiser step on a random batch."""
        rows = torch.randint(len(self.images), (self.batch_size,))
        images = self.images[rows].permute(0, 3, 1, 2) / 255
        classes = self.classes[rows]
        depth = self.depth[rows]
        normals = self.normals[rows]
        has_depth = depth > 0
        has_normal = normals.any(dim=-1)
        losses = []
        for backbone, heads in zip(self.backbones, self.heads, strict=True):
            features = backbone(images).permute(0, 2, 3, 1)
            logits, distances, directions = (enlarged(head(features), images) for head in heads)
            cosines = (functional.normalize(directions, dim=-1) * normals).sum(dim=-1)
            losses += [
                functional.cross_entropy(logits.flatten(0, 2), classes.flatten(), ignore_index=-1),
                ((distances[..., 0] - depth).abs() * has_depth).sum() / has_depth.sum(),
                1 - cosines.sum() / has_normal.sum(),
            ]
        self.optimizer.zero_grad()
        torch.stack(losses).sum().backward()
        self.optimizer.step()


def enlarged(outputs: Tensor, images: Tensor) -> Tensor:
    """Resize maps whose channels come last to the size of the images."""
    if outputs.shape[1:3] == images.shape[2:]:
        return outputs
    resized = functional.interpolate(outputs.permute(0, 3, 1, 2), images.shape[2:], mode="bilinear")
    return resized.permute(0, 2, 3, 1)


class Turn(NamedTuple):
    """A turn holds the CPU seconds of one of mtg's steps, and of the plain step that follows it."""

    mtg: float
    plain: float


class TakeTurns(Callback):
    """Run a plain step between two of mtg's. All other time is mtg's: loading, callbacks and the probe too."""

    def __init__(self, plain: PlainLoop) -> None:
        self.plain = plain
        self.resumed = 0.0
        self.turns: list[Turn] = []

    def on_train_batch_start(self, trainer: Trainer, module: LightningModule, batch: Any, index: int) -> None:
        paused = time.process_time()
        self.plain.step()
        if index > 2:
            self.turns.append(Turn(mtg=paused - self.resumed, plain=time.process_time() - paused))
        self.resumed = time.process_time()


def step(
    encoder: str | None = None, size: tuple[int, int] = (48, 64), batch_size: int = 4, steps: int = 60
) -> None:
    """Print the median CPU time of a step of the default method at K = 2, in turns with the plain loop.

    Args:
        encoder: An encoder's name. By default, the U-Net of the preset dense.
    """
    keep_freed_memory()
    data = RandomScenes(*size, train=steps * batch_size, batch_size=batch_size)
    models = ModelSet(
        lambda: EncoderDecoder(encoder) if encoder else UNet(16, 5), data.tasks, 2, data.sample_inputs()
    )
    timer = TakeTurns(PlainLoop(models, data))
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    with quiet_lightning():
        trainer = Trainer(accelerator="cpu", max_epochs=1, num_sanity_val_steps=0, callbacks=[timer], **quiet)
        trainer.fit(GroupingModule(models, StchSet()), data)
    turns = timer.turns
    ours = statistics.median(turn.mtg for turn in turns)
    plain = statistics.median(turn.plain for turn in turns)
    # The machine's speed drifts, so each step is compared with its neighbour.
    low, ratio, high = statistics.quantiles([turn.mtg / turn.plain for turn in turns])
    total = sum(turn.mtg for turn in turns) / sum(turn.plain for turn in turns)
    print(f"The median step: mtg {1000 * ours:.0f} ms, plain PyTorch {1000 * plain:.0f} ms")
    print(
        f"{len(turns)} pairs: {ratio:.3f}×, the middle half {low:.3f}× to {high:.3f}×, in total {total:.3f}×"
    )


def memory(groups: int = 2, size: tuple[int, int] = (288, 384), batch_size: int = 4, steps: int = 4) -> None:
    """Print the peak resident memory of a whole run with a ResNet-18 encoder: training, probe, scoring and page."""
    with tempfile.TemporaryDirectory() as scratch:
        mtg.fit(
            "nyuv2",
            out=f"{scratch}/run",
            groups=groups,
            data=RandomScenes(*size, train=steps * batch_size, batch_size=batch_size),
            backbone={"pretrained": False},
            trainer={"max_epochs": 1, "accelerator": "cpu", "precision": "32-true"},
        )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"Peak memory: {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    auto_cli([step, memory], prog="scripts/benchmark dense")
