"""One seed for every random state."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def seed_all(*key: int) -> None:
    """Seed Python, NumPy and torch. Keys that differ in any place give unrelated streams."""
    seed = _seed(key)
    random.seed(seed)
    np.random.seed(seed)
    torch.manual_seed(seed)


@contextmanager
def seeded(*key: int) -> Iterator[None]:
    """Seed the CPU's random states for this block, and put the caller's back after it."""
    python, numpy, seed = random.getstate(), np.random.get_state(), _seed(key)
    try:
        with torch.random.fork_rng([]):
            random.seed(seed)
            np.random.seed(seed)
            torch.default_generator.manual_seed(seed)
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)


def _seed(key: tuple[int, ...]) -> int:
    return int(np.random.SeedSequence([len(key), *key]).generate_state(1)[0])
