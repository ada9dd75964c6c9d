"""K solutions for m objectives of your own, in one call."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mtg.problems import arguments
from mtg.problems.descent import check_values, descend, progress_bar
from mtg.problems.methods import named_method
from mtg.problems.recipes import RecipeName, named_recipe
from mtg.scalarization.arguments import PerTask


@dataclass(frozen=True, eq=False)
class Solution:
    """A `Solution` holds the K solutions that `solve` found, and each objective's value under each of them.

    The values are the function's own, without preferences or the ideal point.

    >>> Solution(torch.zeros(2, 1), torch.tensor([[1.0, 4.0], [5.0, 2.0]])).worst
    2.0

    Attributes:
        solutions: (K, d).
        values: (m, K), each objective under each solution.
    """

    solutions: Tensor
    values: Tensor

    @property
    def assignment(self) -> Tensor:
        """This gives the solution that serves each objective, (m,): the one with the lowest value."""
        return self.values.argmin(1)

    @property
    def worst(self) -> float:
        """This is the highest value of an objective under the solution that serves it."""
        return float(self.values.amin(1).max())

    @property
    def average(self) -> float:
        """This is the mean value of the objectives under the solutions that serve them."""
        return float(self.values.amin(1).mean())

    def __repr__(self) -> str:
        m, k = self.values.shape
        return f"<Solution: {k} for {m} objectives, worst {self.worst:.4g}, average {self.average:.4g}>"


@torch.inference_mode(False)
@torch.enable_grad()
def solve(
    objectives: Callable[[Tensor], Tensor],
    solutions: int,
    dimensions: int,
    *,
    bounds: tuple[PerTask | None, PerTask | None] | None = None,
    preference: PerTask | None = None,
    ideal: PerTask | None = None,
    start: Any = None,
    restarts: int = 1,
    method: str = "stch-set",
    recipe: RecipeName = "default",
    steps: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Solution:
    """Find a few solutions such that every objective is low under at least one of them.

    >>> towns = torch.tensor([[0.0], [2.0], [10.0], [14.0]])
    >>> found = solve(lambda depots: (towns - depots.T) ** 2, solutions=2, dimensions=1)
    >>> round(found.worst, 1), found.solutions[found.assignment[-1]].round()
    (4.0, tensor([12.]))

    Args:
        objectives: A differentiable function from solutions (K, d) to values (m, K), to be minimised.
            Column k must depend on solution k alone.
        solutions: K.
        dimensions: d.
        bounds: (low, high), each a number, one per dimension, or None.
        preference: λ, one per objective. It is normalised to mean 1.
        ideal: z, one per objective. The methods descend λ (values − z).
        start: The first restart's solutions, (K, d), or one point (d,). It also sets the type and the
            device. If no restart improves on it, it is returned.
        restarts: How many starts to descend from, as one batch. The best one is returned.
        method: stch-set, tch-set, som, most, stch, tch or ls.
        recipe: `default`, which needs no tuning, or `paper`, which needs the `benchmark` extra.
        steps: The number of gradient steps, in place of the recipe's.
        seed: Sets every random choice. torch's global generator is left alone.
        progress: Whether to show a bar, when standard error is a terminal.
    """
    arguments.check_count("solutions", solutions)
    arguments.check_count("dimensions", dimensions)
    arguments.check_count("restarts", restarts)
    generator = torch.Generator().manual_seed(arguments.check_seed(seed))
    method_class = named_method(method)
    solver_recipe = named_recipe(recipe, int(dimensions), steps)
    solver_method = method_class(solver_recipe, generator)
    given = None if start is None else arguments.check_start(start, solutions, dimensions)
    box = arguments.check_bounds(bounds, like=torch.empty(dimensions) if given is None else given)
    starts = box.draw_starts((restarts, solutions, dimensions), generator, given)

    count = arguments.count_objectives(objectives, starts[0])
    function = arguments.batched(objectives, starts)
    function = arguments.weighted(function, count, preference, ideal, like=starts)
    with progress_bar(method, solver_recipe.steps, progress) as advance:
        found = descend(function, starts, solver_method, box, advance)

    with torch.no_grad():
        values = function(found)
        check_values(values, solver_recipe.steps)
        scores = solver_method.score(values)
        best = found[scores.argmin()]
        if given is not None:
            given_score = solver_method.score(function(starts))[0]
            if given_score < scores.min():
                best = starts[0]
        return Solution(best, objectives(best))
