"""The base of the baselines that spend the cost of K models on one predictor, and the search for its width."""

import logging
from collections.abc import Callable
from typing import NamedTuple

from mtg.errors import InputError
from mtg.models.networks import Networks
from mtg.training.methods.mtl import Mtl

log = logging.getLogger(__name__)

TOLERANCE = 0.1
_BISECTION_STEPS = 8


class EqualCost(Mtl):
    """Trains one predictor for all tasks, which costs what K grouped models do. A subclass gives its `networks`."""

    role = "equal-cost"
    matches_cost = True


class _Candidate(NamedTuple):
    """Networks at one width, and what they cost."""

    networks: Networks
    cost: float


def nearest_width(
    given: Networks, target: float, cost: Callable[[Networks], float], low: float, high: float
) -> Networks:
    """Scale the widths of `given` by a factor between `low` and `high`, so that its cost is about `target`.

    A backbone may take only some widths, such as those that its attention heads divide. Its own width is one of
    them, so each divisor of that is tried as the step, from the finest.
    """
    failure = None
    for step in given.width_steps():
        try:
            best = _bisect_width(given, target, cost, low, high, step)
        except (AssertionError, RuntimeError, ValueError) as error:
            failure = error
        else:
            warn_if_unequal(best.cost / target)
            return best.networks
    raise InputError(
        f"{given.backbone['class_path']} cannot be built at another width ({failure}). Use ensemble."
    )


def warn_if_unequal(ratio: float) -> None:
    """Warn if `ratio`, a baseline's cost over that of the K models, is further from 1 than `TOLERANCE`."""
    if abs(ratio - 1) > TOLERANCE:
        log.warning("The nearest equal-cost baseline has %.2f times the cost of the K models.", ratio)


def _bisect_width(
    given: Networks, target: float, cost: Callable[[Networks], float], low: float, high: float, step: int
) -> _Candidate:
    """Bisect the scale of the widths, in multiples of `step`, and return the candidate nearest to `target`."""
    tried = [_Candidate(given, cost(given))]
    for _ in range(_BISECTION_STEPS):
        scale = (low + high) / 2
        networks = given.widened(scale, step)
        known_cost = next((candidate.cost for candidate in tried if candidate.networks == networks), None)
        candidate = _Candidate(networks, known_cost or cost(networks))
        tried.append(candidate)
        if candidate.cost < target:
            low = scale
        else:
            high = scale
    return min(tried, key=lambda candidate: abs(candidate.cost - target))
