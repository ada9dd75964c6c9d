"""From the user's function of one set of solutions to the batched function that a descent needs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mtg.errors import InputError
from mtg.problems.arguments import vector
from mtg.problems.methods.base import Batch


def count_objectives(objectives: Callable[[Tensor], Tensor], example: Tensor) -> int:
    """Call the function once on `example`, (K, d), check what it returns, and give m."""
    if not callable(objectives):
        raise InputError(
            f"objectives must be a function of the solutions, found {type(objectives).__name__}."
        )
    solutions = example.clone().requires_grad_()
    values = objectives(solutions)
    if not isinstance(values, Tensor):
        raise InputError(f"objectives must return a torch tensor, found {type(values).__name__}.")
    count = len(example)
    if values.ndim != 2 or values.shape[1] != count or not len(values):
        hint = " Transpose it." if values.ndim == 2 and len(values) == count else ""
        raise InputError(
            f"objectives must return the shape (m, {count}), one row per objective and one column per solution, "
            f"found {tuple(values.shape)}.{hint}"
        )
    if not values.requires_grad or torch.autograd.grad(values.sum(), solutions, allow_unused=True)[0] is None:
        raise InputError(
            "The values have no gradient by the solutions. Compute them with torch operations, "
            "without detach, item or NumPy."
        )
    return len(values)


def batched(objectives: Callable[[Tensor], Tensor], start: Tensor) -> Batch:
    """All restarts in one call where `torch.vmap` can trace the function, and in turn where it cannot."""

    def in_turn(solutions: Tensor) -> Tensor:
        return torch.stack([objectives(run) for run in solutions])

    def alone(solutions: Tensor) -> Tensor:
        return objectives(solutions.squeeze(0)).unsqueeze(0)

    chosen = alone if len(start) == 1 else torch.vmap(objectives, randomness="different")
    try:
        chosen(start)
    except RuntimeError:  # such as a branch on a value; a real fault will recur
        chosen = in_turn
    return lambda solutions: chosen(solutions).mT.contiguous().to(solutions.dtype)


def weighted(function: Batch, count: int, preference: Any, ideal: Any, like: Tensor) -> Batch:
    """λ (L − z), with λ of mean 1. Every method descends this in place of L."""
    if preference is None and ideal is None:
        return function
    weights = vector("preference", 1 if preference is None else preference, count, "objective", like)
    origin = vector("ideal", 0 if ideal is None else ideal, count, "objective", like)
    if not ((weights > 0) & weights.isfinite()).all():
        raise InputError("Every preference must be above 0 and finite. To ignore an objective, leave it out.")
    if not origin.isfinite().all():
        raise InputError("ideal holds a NaN or an infinity. Give finite numbers.")
    weights = weights / weights.mean()
    return lambda solutions: weights * (function(solutions) - origin)
