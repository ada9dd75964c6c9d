"""Labels that are maps, beside any that are one value per image."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from mtg.data.batch import Batch, Inputs
from mtg.data.labels import Labels, checksum
from mtg.errors import InputError
from mtg.tasks.per_pixel import PerPixelKind
from mtg.tasks.task import Task

_VALUES_AT_ONCE = 2**22
_PIXELS_FITTED = 2**21


@dataclass(frozen=True)
class _Summary:
    labelled: np.ndarray  # pixels, for each image
    checksum: int


class MapLabels(Labels):
    """The `targets` of `Examples` with per-pixel tasks. Maps are read a few at a time, so they may lie on disk.

    >>> depth = np.random.default_rng(0).uniform(1, 5, (6, 8, 12))
    >>> labels = MapLabels([depth, np.array([0, 1, 0, 1, 1, np.nan])])
    >>> labels.check([Task("depth", "depth"), Task("indoors")])
    >>> labels.counts(np.arange(6))
    array([6, 5])

    Args:
        values: For each task, its labels in the user's units, with NaN where one is missing. Maps have the shape
            (n, height, width) or (n, height, width, channels), and other labels the shape (n,).
        checked: The maps' values have passed their kinds' `check_labels`, so they are not read for that again.
    """

    def __init__(self, values: Sequence[Any], checked: bool = False) -> None:
        self.values, self._checked = list(values), checked
        self._scales = [(0.0, 1.0)] * len(self.values)
        self._summaries: list[_Summary | None] = [None] * len(self.values)

    def __len__(self) -> int:
        return len(self.values[0])

    def check(self, tasks: Sequence[Task]) -> None:
        if len(tasks) != len(self.values) or any(len(labels) != len(self) for labels in self.values):
            raise InputError(
                f"MapLabels needs an array of one length for each of the {len(tasks)} tasks, and found the "
                f"lengths {[len(labels) for labels in self.values]}."
            )
        if not any(task.handler.per_pixel for task in tasks):
            raise InputError("None of the tasks is per-pixel. Give their labels as an array of shape (n, m).")
        for index, task in enumerate(tasks):
            kind, shape = task.handler, self._read(index, np.arange(min(1, len(self)))).shape[1:]
            if (
                shape[2:] != ((kind.channels(task),) if isinstance(kind, PerPixelKind) else ())
                or len(shape) == 1
            ):
                wanted = (
                    f"(n, height, width, {kind.channels(task)})" if isinstance(kind, PerPixelKind) else "(n,)"
                )
                raise InputError(
                    f"The labels of {task.name!r} must have the shape {wanted}, found {(len(self), *shape)}."
                )
            if not (self._checked and task.handler.per_pixel):
                for block in self._blocks(index, np.arange(len(self))):
                    kind.check_labels(task, block[_labelled(block)])

    def fitted(self, tasks: Sequence[Task], train: np.ndarray) -> list[Task]:
        return [
            self._fitted_map(index, task, train)
            if task.handler.per_pixel
            else task.fitted(self._read(index, train))
            for index, task in enumerate(tasks)
        ]

    def counts(self, rows: np.ndarray) -> np.ndarray:
        return np.array([np.count_nonzero(self._summary(i).labelled[rows]) for i in range(len(self.values))])

    def standardised(self, tasks: Sequence[Task]) -> "MapLabels":
        labels = MapLabels(
            [
                values
                if task.handler.per_pixel
                else task.handler.learned(self._read(index, np.arange(len(self))))
                for index, (task, values) in enumerate(zip(tasks, self.values, strict=True))
            ]
        )
        labels._scales = [(task.mean, task.std) for task in tasks]
        return labels

    def batch(self, inputs: Inputs, rows: np.ndarray) -> Batch:
        targets = []
        for index, (mean, std) in enumerate(self._scales):
            labels = torch.from_numpy(self._read(index, rows))
            labels = labels if labels.dtype == torch.float64 else labels.float()
            targets.append((labels if (mean, std) == (0, 1) else labels.sub_(mean).div_(std)).float())
        return Batch(inputs, tuple(targets))

    def checksum(self) -> int:
        return checksum(np.array([self._summary(index).checksum for index in range(len(self.values))]))

    def _read(self, index: int, rows: np.ndarray) -> np.ndarray:
        """A copy, with an axis of channels if it holds maps."""
        values = np.asarray(self.values[index][rows])
        values = values if values.dtype.kind == "f" else values.astype(np.float64)
        return values[..., None] if values.ndim == 3 else values

    def _blocks(self, index: int, rows: np.ndarray) -> Iterator[np.ndarray]:
        size = max(1, _VALUES_AT_ONCE // self._read(index, np.arange(1)).size)
        return (self._read(index, rows[start : start + size]) for start in range(0, len(rows), size))

    def _summary(self, index: int) -> _Summary:
        if (summary := self._summaries[index]) is None:
            counts, total = [], 0
            for block in self._blocks(index, np.arange(len(self))):
                counts.append(_labelled(block).reshape(len(block), -1).sum(axis=1))
                total = checksum(block, total)
            summary = self._summaries[index] = _Summary(np.concatenate(counts), total)
        return summary

    def _fitted_map(self, index: int, task: Task, train: np.ndarray) -> Task:
        """From a fixed random sample of the labelled pixels, where there are too many to hold."""
        if not (total := int(self._summary(index).labelled[train].sum())):
            raise InputError(
                f"Task {task.name!r} has no valid pixel in the training split. Check its maps and its `ignore`, "
                "or leave it out."
            )
        random, share, sample = np.random.default_rng(0), min(1.0, _PIXELS_FITTED / total), []
        for block in self._blocks(index, train):
            known = np.flatnonzero(_labelled(block))
            chosen = (
                random.choice(known, math.ceil(share * len(known)), replace=False) if share < 1 else known
            )
            sample.append(block.reshape(-1, block.shape[-1])[chosen].astype(np.float64))
        pixels = np.concatenate(sample)
        if (pixels == pixels[0]).all():  # the sample may have missed a very rare label
            others = (
                block[_labelled(block) & (block != pixels[0]).any(axis=-1)]
                for block in self._blocks(index, train)
            )
            if (rare := next(filter(len, others), None)) is None:
                raise InputError(
                    f"Task {task.name!r} has the same label at every valid pixel of the training split, so there "
                    "is nothing to learn. Check its maps and its `ignore`, or leave it out."
                )
            pixels = np.concatenate([pixels, rare[:1]])
        return task.handler.fit(task, pixels)


def _labelled(labels: np.ndarray) -> np.ndarray:
    return ~np.isnan(labels) if labels.ndim == 1 else ~np.isnan(labels).any(axis=-1)
