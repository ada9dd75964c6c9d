"""What the baselines share that spend the cost of K models on one predictor."""

import logging
from collections.abc import Callable
from typing import TypeAlias

from mtg.models.networks import Networks
from mtg.training.methods.mtl import Mtl

log = logging.getLogger(__name__)

# The FLOPs that so many models of these networks take to answer one example.
Cost: TypeAlias = Callable[[Networks, int], float]
TOLERANCE = 0.1
_HALVINGS = 8


class EqualCost(Mtl):
    """One predictor for all tasks, which costs what K grouped models do."""

    role = "equal-cost"
    matches_cost = True

    def networks(self, given: Networks, groups: int, cost: Cost, maps: bool) -> Networks:
        """What it uses in place of the config's networks. `maps` says that there are per-pixel tasks."""
        raise NotImplementedError


def nearest_width(given: Networks, flops: float, cost: Cost, low: float, high: float) -> Networks:
    """With the widths scaled by a factor between `low` and `high`, so that one model costs about `flops`."""
    tried = [(given, cost(given, 1))]
    for _ in range(_HALVINGS):
        scale = (low + high) / 2
        candidate = given.widened(scale)
        own = next((known for seen, known in tried if seen == candidate), None) or cost(candidate, 1)
        tried.append((candidate, own))
        low, high = (scale, high) if own < flops else (low, scale)
    best, own = min(tried, key=lambda pair: abs(pair[1] - flops))
    warn_if_unequal(own / flops)
    return best


def warn_if_unequal(ratio: float) -> None:
    if abs(ratio - 1) > TOLERANCE:
        log.warning("The nearest equal-cost baseline has %.2f times the FLOPs of the K models.", ratio)
