"""Generated data whose right grouping is known, to check that a method finds it."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from mtg.data.arrays import ArrayPreprocessor
from mtg.data.examples import Examples, consecutive_splits
from mtg.data.module import TaskDataModule
from mtg.errors import InputError
from mtg.tasks.task import Task

CHANNELS = ("red", "green", "blue")
QUESTIONS = {"even": (0, 2, 4, 6, 8), "large": (5, 6, 7, 8, 9), "prime": (2, 3, 5, 7)}

_FACTORS, _UNITS = 4, 8  # of each group in a table: hidden directions, and nonlinear features of them


def stacked_digits(channels: int, sizes: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Images (n, 8, 8, channels) and their digits, in consecutive splits that share no source digit."""
    from sklearn.datasets import load_digits  # a second to import, so only when it is needed

    source, random = load_digits(), np.random.default_rng(0)
    count = len(source.target)
    pools = np.split(random.permutation(count), [count * 6 // 10, count * 8 // 10])
    drawn = np.concatenate(
        [random.choice(pool, (size, channels)) for pool, size in zip(pools, sizes, strict=True)]
    )
    images = (source.images * (255 / 16)).round().astype(np.uint8)[drawn].transpose(0, 2, 3, 1)
    return np.ascontiguousarray(images), source.target[drawn]


class Digits(TaskDataModule):
    """Three digits as three channels, with three tasks each. The right grouping is by channel.

    The digits are by Alpaydin and Kaynak (UCI, 1998), and come with scikit-learn.

    >>> len(Digits(train=64, val=8, test=8).tasks)
    9
    """

    def __init__(self, train: int = 7680, val: int = 2000, test: int = 2000, **kwargs: Any) -> None:
        """
        Args:
            train: Images to train on.
            val: Images to validate on.
            test: Images to test on.
        """
        super().__init__(**kwargs)
        self.sizes = [max(size, 0) for size in (train, val, test)]

    def load(self) -> Examples:
        images, digits = stacked_digits(len(CHANNELS), self.sizes)
        splits = consecutive_splits(self.sizes)
        labels = {
            f"{channel}_{question}": np.isin(digit, positives)
            for channel, digit in zip(CHANNELS, digits.T, strict=True)
            for question, positives in QUESTIONS.items()
        }
        targets = np.stack(list(labels.values()), axis=1).astype(np.float32)
        preprocessor = ArrayPreprocessor(list(images.shape[1:]), str(images.dtype))
        return Examples([Task(name) for name in labels], images, targets, splits, preprocessor)


class Planted(TaskDataModule):
    """Each group's tasks are random functions of one hidden cause. Task `g2_t0` belongs to group 2.

    In images, the cause is the digit in the group's channel. In a table, it is a few random
    directions through all the columns.

    >>> len(Planted(sizes=(2, 1), rows=64).tasks)
    3
    """

    def __init__(
        self,
        form: Literal["table", "pictures"] = "table",
        sizes: tuple[int, ...] = (3, 3, 3),
        kind: Literal["binary", "regression"] = "binary",
        noise_tasks: int = 0,
        decades: float = 0.0,
        missing: float = 0.0,
        rows: int = 8000,
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            form: What the inputs are.
            sizes: The number of tasks in each group.
            kind: The kind of every task.
            noise_tasks: Further tasks whose labels are pure noise.
            decades: Regression targets are scaled by factors from 10^-decades to 10^decades.
            missing: The share of labels that are missing.
            rows: Training examples. Validation and test have a quarter as many each.
            seed: Draws the tasks.
        """
        super().__init__(**kwargs)
        if min(sizes, default=0) < 1 or rows < 1:
            raise InputError(f"data.sizes and data.rows must be at least 1, found {sizes} and {rows}.")
        self.form, self.sizes, self.kind, self.noise_tasks = form, sizes, kind, noise_tasks
        self.decades, self.missing, self.seed = decades, missing, seed
        self.split_sizes = [rows, rows // 4, rows // 4]

    def load(self) -> Examples:
        random = np.random.default_rng(self.seed)
        inputs, causes = self._images() if self.form == "pictures" else self._table(random)
        signals = {
            f"g{group}_t{task}": cause @ random.standard_normal(cause.shape[1])
            for group, (cause, size) in enumerate(zip(causes, self.sizes, strict=True))
            for task in range(size)
        }
        signals |= {f"noise_{task}": random.standard_normal(len(inputs)) for task in range(self.noise_tasks)}
        targets = np.stack(list(signals.values()), axis=1)
        if self.kind == "binary":
            targets = (targets > targets.mean(axis=0)).astype(np.float32)
        else:
            targets = targets / targets.std(axis=0) + 0.1 * random.standard_normal(targets.shape)
            targets *= random.permutation(np.logspace(-self.decades, self.decades, len(signals)))
        targets[random.random(targets.shape) < self.missing] = np.nan
        splits = consecutive_splits(self.split_sizes)
        preprocessor = ArrayPreprocessor(list(inputs.shape[1:]), str(inputs.dtype))
        return Examples([Task(name, self.kind) for name in signals], inputs, targets, splits, preprocessor)

    def _images(self) -> tuple[np.ndarray, list[np.ndarray]]:
        images, digits = stacked_digits(len(self.sizes), self.split_sizes)
        return images, [np.eye(10)[digit] for digit in digits.T]

    def _table(self, random: np.random.Generator) -> tuple[np.ndarray, list[np.ndarray]]:
        columns = _FACTORS * len(self.sizes) + 8
        inputs = random.standard_normal((sum(self.split_sizes), columns), dtype=np.float32)
        factors = inputs @ np.linalg.qr(random.standard_normal((columns, columns))).Q
        return inputs, [
            np.sin(
                group_factors @ random.standard_normal((_FACTORS, _UNITS)) * 0.75
                + random.uniform(0, 2 * np.pi, _UNITS)
            )
            for group_factors in np.split(factors[:, : _FACTORS * len(self.sizes)], len(self.sizes), axis=1)
        ]
