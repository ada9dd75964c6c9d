"""The one loop that every method and recipe runs."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mtg.errors import InputError
from mtg.problems.box import Box
from mtg.problems.methods.base import Batch, SolverMethod
from mtg.problems.optimisers import AnnealedAdam, ScheduleFree
from mtg.problems.relocation import relocate

_RELOCATE_EVERY = 10
_RELOCATE_UNTIL = 0.7  # of the run, which leaves time to settle
_NUDGE = 0.25  # of a stride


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
