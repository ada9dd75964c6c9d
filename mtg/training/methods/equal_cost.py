"""What the baselines share that spend the cost of K models on one predictor."""

import logging
from collections.abc import Callable

from mtg.errors import InputError
from mtg.models.networks import Networks
from mtg.training.methods.mtl import Mtl

log = logging.getLogger(__name__)

TOLERANCE = 0.1
_HALVINGS = 8


class EqualCost(Mtl):
    """One predictor for all tasks, which costs what K grouped models do. A subclass gives its `networks`."""

    role = "equal-cost"
    matches_cost = True


def nearest_width(
    given: Networks, target: float, cost: Callable[[Networks], float], low: float, high: float
) -> Networks:
    """With the widths scaled by a factor between `low` and `high`, so that the cost is about `target`.

    A backbone may take only some widths, such as those that its attention heads divide. Its own width is one of
    them, so each divisor of that is tried as the step, from the finest.
    """
    failure = None
    for step in given.width_steps():
        try:
            best, found = _bisected(given, target, cost, low, high, step)
        except (AssertionError, RuntimeError, ValueError) as error:
            failure = error
        else:
            warn_if_unequal(found / target)
            return best
    raise InputError(
        f"{given.backbone['class_path']} cannot be built at another width ({failure}). Use ensemble."
    )


def warn_if_unequal(ratio: float) -> None:
    if abs(ratio - 1) > TOLERANCE:
        log.warning("The nearest equal-cost baseline has %.2f times the cost of the K models.", ratio)


def _bisected(
    given: Networks, target: float, cost: Callable[[Networks], float], low: float, high: float, step: int
) -> tuple[Networks, float]:
    tried = [(given, cost(given))]
    for _ in range(_HALVINGS):
        scale = (low + high) / 2
        candidate = given.widened(scale, step)
        found = next((known for seen, known in tried if seen == candidate), None) or cost(candidate)
        tried.append((candidate, found))
        low, high = (scale, high) if found < target else (low, scale)
    return min(tried, key=lambda pair: abs(pair[1] - target))
