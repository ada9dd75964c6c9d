"""What the methods share. Values have the shape (runs, K, m), so that sums over K vectorise."""

from collections.abc import Callable
from typing import ClassVar, TypeAlias

import torch
from torch import Tensor

from mtg.problems.box import Box
from mtg.problems.recipes import SolverRecipe

Batch: TypeAlias = Callable[[Tensor], Tensor]
"""From solutions (runs, K, d) to values (runs, K, m)."""

# Weights below exp(−25) are lost in a float32 sum, and would become denormal, which is slow on a CPU.
_LEAST_EXPONENT = -25.0


class SolverMethod:
    """A rule for weighting the values. Each step descends their weighted sum."""

    cooperative: ClassVar[bool] = True
    """Whether the solutions share the objectives, so that a spare one may be relocated."""
    needs_graph: ClassVar[bool] = False
    """Whether `weights` differentiates the values."""

    def __init__(self, recipe: SolverRecipe, generator: torch.Generator) -> None:
        self.recipe, self.generator = recipe, generator

    def seeds(self, function: Batch, start: Tensor, box: Box, length: Tensor) -> Tensor:
        """The solutions to descend from."""
        return start

    def weights(self, values: Tensor, solutions: Tensor, step: int) -> Tensor:
        """The derivative of the method's objective by `values`, up to a factor for each run."""
        raise NotImplementedError

    def score(self, values: Tensor) -> Tensor:
        """What decides between restarts, of shape (runs,)."""
        return values.amin(1).amax(1)


def decayed_(exponents: Tensor) -> Tensor:
    """exp of numbers ≤ 0, in place."""
    return exponents.clamp_(min=_LEAST_EXPONENT).exp_()


def positive(scale: Tensor) -> Tensor:
    """A spread that is safe to divide by."""
    return scale.clamp(min=1e-30)
