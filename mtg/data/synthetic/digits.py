"""Images whose right grouping is known: each channel holds one of scikit-learn's 8×8 digits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mtg.data.arrays import ArrayPreprocessor
from mtg.data.examples import Examples, consecutive_splits
from mtg.data.module import TaskDataModule
from mtg.tasks.task import Task

CHANNELS = ("red", "green", "blue")
QUESTIONS = {"even": (0, 2, 4, 6, 8), "large": (5, 6, 7, 8, 9), "prime": (2, 3, 5, 7)}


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
