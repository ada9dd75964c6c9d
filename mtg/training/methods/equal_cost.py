"""What the baselines share that spend the cost of K models on one predictor."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from mtg.training.methods.mtl import Mtl


class Networks(NamedTuple):
    """A backbone and a stem, each as a class with its arguments."""

    backbone: dict[str, Any]
    stem: dict[str, Any] | None


# The FLOPs that so many models of these networks take to answer one example.
Cost: TypeAlias = Callable[[Networks, int], float]


class EqualCost(Mtl):
    """One predictor for all tasks, which costs what K grouped models do."""

    role = "equal-cost"
    matches_cost = True

    def networks(self, given: Networks, groups: int, cost: Cost, maps: bool) -> Networks:
        """What it uses in place of the config's networks. `maps` says that there are per-pixel tasks."""
        raise NotImplementedError
