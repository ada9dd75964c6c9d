"""Which rows each process takes at each step. The order depends on the seed and the epoch alone."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, get_worker_info

from mtg.data.examples import Rows
from mtg.data.seeding import seed_all

Batch: TypeAlias = tuple[Tensor, Tensor]
# The rows of a step, and whether their labels count.
Step: TypeAlias = tuple[np.ndarray, bool]


def training_steps(rows: np.ndarray, size: int, seed: int, epoch: int, rank: int, ranks: int) -> list[Step]:
    """Cut one shuffle into global batches, and take this rank's share of each.

    The remainder, which differs each epoch, is left out: a tiny last batch upsets batch norm.
    """
    size = min(size, len(rows))
    shuffled = np.random.default_rng([seed, epoch]).permutation(rows)
    batches = shuffled[: len(rows) // size * size].reshape(-1, size)
    return [(batch[rank::ranks], True) for batch in batches]


def scoring_steps(rows: np.ndarray, size: int, rank: int, ranks: int) -> list[Step]:
    """Deal whole batches to the ranks, so that each example counts once, in the same company.

    A rank that runs short gets an example without labels, and so keeps pace with the others.
    """
    steps: list[Step] = [(rows[start : start + size], True) for start in range(0, len(rows), size)]
    steps += [(rows[:1], False)] * (-len(steps) % ranks)
    return steps[rank::ranks]


class Batches:
    """Loads the steps that `plan` gives when an epoch starts.

    This is no DataLoader, so Lightning leaves the sharding as it is.
    """

    def __init__(
        self, inputs: Rows, targets: np.ndarray, plan: Callable[[], list[Step]], length: int, workers: int
    ) -> None:
        self._reader = _Reader(inputs, targets)
        self._plan, self._length, self._workers = plan, length, workers

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Batch]:
        if self._workers == 0:
            yield from map(self._reader.__getitem__, self._plan())
            return
        yield from DataLoader(
            self._reader,
            batch_size=None,
            sampler=self._plan(),
            num_workers=self._workers,
            pin_memory=torch.cuda.is_available(),
            generator=torch.Generator(),  # or it would draw from the training's random state
        )


class _Reader(Dataset[Batch]):
    def __init__(self, inputs: Rows, targets: np.ndarray) -> None:
        self._inputs, self._targets = inputs, targets

    def __getitem__(self, step: Step) -> Batch:
        rows, counts = step
        if get_worker_info() is not None:
            seed_all(*rows.tolist())  # a Dataset's random transforms then repeat on resuming
        targets = torch.from_numpy(self._targets[rows])
        return torch.as_tensor(self._inputs[rows]), targets if counts else targets.fill_(torch.nan)


def to_model_input(inputs: Tensor) -> Tensor:
    """Images become floats in [0, 1], channels-last in memory. Other floats become float32."""
    if inputs.dtype == torch.uint8 and inputs.ndim == 4:
        return inputs.permute(0, 3, 1, 2).float().div_(255)
    return inputs.float() if inputs.is_floating_point() else inputs
