"""TCH-Set and STCH-Set, of Lin et al., "Few for Many", ICLR 2025, arXiv:2405.19650.

The weights are the gradients of `mtg.scalarization`'s functions, in closed form.
"""

import torch
from torch import Tensor

from mtg.problems.methods.base import SolverMethod, decayed_, positive

_INNER_CEILING = 0.3
_OUTLIER_ABOVE = 3  # times the mean of the best values, both measured from the lowest
_OUTLIERS_UNTIL = 0.7  # of the run: the rest descends STCH-Set itself


class TchSet(SolverMethod):
    """All the weight is on the worst objective, under its best solution."""

    def weights(self, values: Tensor, solutions: Tensor, step: int) -> Tensor:
        runs = torch.arange(len(values), device=values.device)
        worst = values.amin(1).argmax(1)
        weights = torch.zeros_like(values)
        weights[runs, values[runs, :, worst].argmin(1), worst] = 1
        return weights


class StchSet(SolverMethod):
    """The weight is softmax over the objectives times softmin over the solutions."""

    def weights(self, values: Tensor, solutions: Tensor, step: int) -> Tensor:
        best = values.amin(1, keepdim=True)
        shortfall = best - values
        mu, inner_mu, own_mu = self.smoothings(best, shortfall, step / self.recipe.steps)
        assignment = decayed_(shortfall.div_(own_mu))
        total = assignment.sum(1, keepdim=True)
        # Not `own_mu`, which would lower an outlier's value and so take its weight away.
        soft_best = best - inner_mu * total.log()
        urgency = decayed_((soft_best - soft_best.amax(2, keepdim=True)).div_(mu))
        return assignment.mul_(urgency / total.mul_(urgency.sum(2, keepdim=True)))

    def smoothings(self, best: Tensor, shortfall: Tensor, progress: float) -> tuple[Tensor | float, ...]:
        """The outer μ, the common inner μ, and each objective's own inner μ."""
        mu, inner_mu = self.recipe.mu(progress), self.recipe.inner_mu(progress)
        if not self.recipe.relative:
            return mu, inner_mu, inner_mu
        excess = best - best.amin(2, keepdim=True)
        mean = excess.mean(2, keepdim=True)
        # As solutions close in on each other this ceiling falls, so they keep different objectives.
        ceiling = -_INNER_CEILING * shortfall.mean((1, 2), keepdim=True)
        inner = positive(torch.minimum(inner_mu * mean, ceiling))
        outer = positive(mu * excess.amax(2, keepdim=True))
        if progress >= _OUTLIERS_UNTIL:
            return outer, inner, inner
        # An outlier's best solution may be unable to lower it. A wider μ lets it pull on the others.
        outlier_mu = (
            (self.recipe.outlier_mu * (excess - _OUTLIER_ABOVE * mean)).minimum(ceiling).maximum(inner)
        )
        return outer, inner, outlier_mu
