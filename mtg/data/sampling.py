"""Which rows each process takes at each step. The order depends on the seed and the epoch alone."""

from typing import TypeAlias

import numpy as np

# The rows of a step, and whether their labels count.
Step: TypeAlias = tuple[np.ndarray, bool]
# The validation rows are dealt into so many blocks, whose spread gives a gain its interval.
BLOCKS = 50
_LENGTH_NOISE = 8


def training_steps(
    rows: np.ndarray,
    size: int,
    seed: int,
    epoch: int,
    rank: int,
    ranks: int,
    lengths: np.ndarray | None = None,
) -> list[Step]:
    """Cut one shuffle into global batches, and take this rank's share of each.

    The remainder, which differs each epoch, is left out: a tiny last batch upsets batch norm.
    """
    size = min(size, len(rows))
    random = np.random.default_rng([seed, epoch])
    shuffled = random.permutation(rows)[: len(rows) // size * size]
    batches = shuffled.reshape(-1, size)
    if lengths is not None:
        # The noise mixes the tasks, whose texts may differ in length.
        blurred = lengths[shuffled] + _LENGTH_NOISE * random.random(len(shuffled))
        batches = random.permutation(shuffled[blurred.argsort()].reshape(-1, size))
    return [(batch[rank::ranks], True) for batch in batches]


def scoring_steps(rows: np.ndarray, size: int, rank: int, ranks: int) -> list[Step]:
    """Deal whole batches to the ranks, so that each example counts once, in the same company.

    A rank that runs short gets an example without labels, and so keeps pace with the others.
    """
    steps: list[Step] = [(rows[start : start + size], True) for start in range(0, len(rows), size)]
    steps += [(rows[:1], False)] * (-len(steps) % ranks)
    return steps[rank::ranks]


def deal_blocks(groups: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Each row's block. Rows of one group share theirs, and each stratum is spread evenly over the blocks.

    >>> deal_blocks(np.array([7, 7, 3, 5]), strata=np.array([2, 2, 0, 1]))
    array([2, 2, 0, 1])
    """
    _, first_rows, group_of_row = np.unique(groups, return_index=True, return_inverse=True)
    order = np.lexsort((np.random.default_rng(0).permutation(len(first_rows)), strata[first_rows]))
    return order.argsort()[group_of_row] % BLOCKS
