"""The one loop that every method and recipe runs."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from mtg.errors import InputError
from mtg.problems.box import Box
from mtg.problems.methods.base import Batch, SolverMethod
from mtg.problems.optimisers import AnnealedAdam, ScheduleFree
from mtg.progress import Bar, hidden_unless

_RELOCATE_EVERY = 10
_RELOCATE_UNTIL = 0.7  # of the run, which leaves time to settle
_NUDGE = 0.25  # of a stride

_SPARE_BELOW = 0.15


def descend(
    function: Batch,
    start: Tensor,
    method: SolverMethod,
    box: Box,
    length: Tensor,
    advance: Callable[[], None] = lambda: None,
) -> Tensor:
    """Improve a batch of runs, (runs, K, d), within `box`. `length` is the unit of a step."""
    recipe = method.recipe
    relocates = recipe.relocates and method.cooperative and start.shape[1] > 1
    relocations = range(_RELOCATE_EVERY, int(_RELOCATE_UNTIL * recipe.steps * relocates), _RELOCATE_EVERY)
    solutions = method.seeds(function, start, box, length).clone().requires_grad_()
    optimiser = (
        AnnealedAdam(solutions, recipe, length)
        if recipe.optimiser == "adam"
        else ScheduleFree(solutions, recipe)
    )
    for step in range(recipe.steps):
        values = function(solutions)
        check_values(values.detach(), step)
        weights = method.weights(values if method.needs_graph else values.detach(), solutions, step)
        (gradient,) = torch.autograd.grad(values, solutions, weights)
        _check_gradient(gradient, step)
        with torch.no_grad():
            optimiser.step(gradient, step)
            if isinstance(optimiser, AnnealedAdam):
                optimiser.plateau.observe(values, step)
                if step in relocations:
                    direction = torch.randn(start[:, 0].shape, generator=method.generator).to(start)
                    relocate(solutions, values, _NUDGE * optimiser.stride.flatten(1) * direction)
            solutions.clamp_(box.low, box.high)
        advance()
    optimiser.finish()
    return solutions.detach().clamp(box.low, box.high)


def check_values(values: Tensor, step: int) -> None:
    # The sum is the quick test. It may also overflow, so the slow one has the last word.
    if math.isfinite(values.sum()) or values.isfinite().all():
        return
    run, solution, objective = (~values.isfinite()).nonzero()[0].tolist()
    raise InputError(
        f"Objective {objective} is {values[run, solution, objective]} for solution {solution} "
        f"at step {step}. Check the function's data, or give bounds within which it is finite."
    )


def _check_gradient(gradient: Tensor, step: int) -> None:
    if not math.isfinite(gradient.sum()):
        raise InputError(
            f"The values are finite at step {step}, but their gradient is not. A root or a logarithm at 0 "
            "does this, even in the unused branch of torch.where: add a small constant, or give bounds."
        )


def relocate(solutions: Tensor, values: Tensor, nudge: Tensor) -> None:
    """In each run, move the most spare solution beside the one that serves the worst objective.

    A solution is spare if, without it, no objective would rise by 15% of the range of the best values.
    Gradients cannot do this: twins get the same gradient, and an unused solution gets none.

    Args:
        solutions: (runs, K, d), changed in place.
        values: (runs, K, m).
        nudge: (runs, d), the offset from the new neighbour.
    """
    best, server = values.min(1)
    second = values.scatter(1, server[:, None], torch.inf).amin(1)
    missed = torch.zeros_like(values[..., 0]).scatter_reduce_(1, server, second - best, "amax")
    worst, worst_objective = best.max(1)
    runs = torch.arange(len(values), device=values.device)
    burdened = server[runs, worst_objective]
    missed[runs, burdened] = torch.inf
    least_missed, spare = missed.min(1)
    moves = least_missed < _SPARE_BELOW * (worst - best.amin(1))
    solutions[runs[moves], spare[moves]] = (solutions[runs, burdened] + nudge)[moves]


@contextmanager
def progress_bar(label: str, steps: int, shown: bool) -> Iterator[Callable[[], None]]:
    """On standard error, and shown only to a person. Yields the function to call after each step."""
    with hidden_unless(shown), Bar(label, steps) as bar:
        yield lambda: bar.update(done=bar.row.done + 1)
