"""The one loop that every method and recipe runs."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from mtg.errors import InputError
from mtg.problems.arguments import BatchedFunction, Box
from mtg.problems.methods import SolverMethod
from mtg.problems.optimisers import AnnealedAdam, ScheduleFree
from mtg.progress import Bar, hidden_unless

_RELOCATE_EVERY = 10
_RELOCATE_UNTIL = 0.7  # of the run, which leaves time to settle
_RELOCATION_OFFSET = 0.25  # of the step size

_SPARE_BELOW = 0.15


def descend(
    function: BatchedFunction,
    starts: Tensor,
    method: SolverMethod,
    box: Box,
    advance: Callable[[], None] = lambda: None,
) -> Tensor:
    """Improve the solutions of a batch of runs, (runs, K, d), from `starts` and within `box`, and return them.

    The method weights the values, and its recipe sets the steps. `advance` is called after each step.
    """
    recipe = method.recipe
    relocation_steps = _relocation_steps(method, starts.shape[1])
    solutions = method.initial_solutions(function, starts, box).clone().requires_grad_()
    optimiser: AnnealedAdam | ScheduleFree
    if recipe.optimiser == "adam":
        optimiser = AnnealedAdam(solutions, recipe, box.step_unit)
    else:
        optimiser = ScheduleFree(solutions, recipe)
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
                if step in relocation_steps:
                    direction = torch.randn(starts[:, 0].shape, generator=method.generator).to(starts)
                    offset = _RELOCATION_OFFSET * optimiser.step_size.flatten(1) * direction
                    relocate(solutions, values, offset)
            solutions.clamp_(box.low, box.high)
        advance()
    optimiser.finish()
    return solutions.detach().clamp(box.low, box.high)


def check_values(values: Tensor, step: int) -> None:
    """Refuse values, (runs, K, m), that hold a NaN or an infinity, and say where the first one is."""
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


def _relocation_steps(method: SolverMethod, solutions: int) -> range:
    if method.recipe.relocates and method.cooperative and solutions > 1:
        return range(_RELOCATE_EVERY, int(_RELOCATE_UNTIL * method.recipe.steps), _RELOCATE_EVERY)
    return range(0)


def relocate(solutions: Tensor, values: Tensor, offset: Tensor) -> None:
    """In each run, move the most spare solution beside the one that serves the worst objective.

    A solution is spare if, without it, no objective would rise by 15% of the range of the best values.
    Gradients cannot do this: twins get the same gradient, and an unused solution gets none.

    Args:
        solutions: (runs, K, d), changed in place.
        values: (runs, K, m).
        offset: (runs, d), from the new neighbour to the moved solution.
    """
    best, assignment = values.min(1)
    second_best = values.scatter(1, assignment[:, None], torch.inf).amin(1)
    # For each solution, the most that an objective would rise without it.
    removal_cost = torch.zeros_like(values[..., 0])
    removal_cost.scatter_reduce_(1, assignment, second_best - best, "amax")

    worst, worst_objective = best.max(1)
    runs = torch.arange(len(values), device=values.device)
    neighbour = assignment[runs, worst_objective]
    removal_cost[runs, neighbour] = torch.inf

    least_cost, spare = removal_cost.min(1)
    moves = least_cost < _SPARE_BELOW * (worst - best.amin(1))
    destination = solutions[runs, neighbour] + offset
    solutions[runs[moves], spare[moves]] = destination[moves]


@contextmanager
def progress_bar(label: str, steps: int, shown: bool) -> Iterator[Callable[[], None]]:
    """Show a bar on standard error, if a person reads it, and yield the function to call after each step."""
    with hidden_unless(shown), Bar(label, steps) as bar:
        yield lambda: bar.update(done=bar.row.done + 1)
