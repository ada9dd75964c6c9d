"""LS, TCH and STCH: K separate problems, each with its own random preference over the objectives."""

import torch
from torch import Tensor

from mtg.problems.methods.base import SolverMethod, decayed_, positive

_AUTHORS_MU = 0.01


class Ls(SolverMethod):
    """Linear scalarization: Σ_i λ_i L_i, with λ uniform on the simplex."""

    cooperative = False
    _drawn: Tensor | None = None

    def preferences(self, values: Tensor) -> Tensor:
        if self._drawn is None:
            draws = torch.empty(values.shape).exponential_(generator=self.generator).to(values)
            self._drawn = draws / draws.sum(2, keepdim=True)
        return self._drawn

    def weights(self, values: Tensor, solutions: Tensor, step: int) -> Tensor:
        return self.preferences(values)


class Tch(Ls):
    """Tchebycheff scalarization: max_i λ_i L_i."""

    def weights(self, values: Tensor, solutions: Tensor, step: int) -> Tensor:
        preferences = self.preferences(values)
        worst = (preferences * values).max(2, keepdim=True).indices
        return torch.zeros_like(values).scatter_(2, worst, preferences.gather(2, worst))


class Stch(Ls):
    """Smooth Tchebycheff scalarization: μ log Σ_i exp(λ_i L_i / μ)."""

    def weights(self, values: Tensor, solutions: Tensor, step: int) -> Tensor:
        preferences = self.preferences(values)
        scaled = preferences * values
        scaled -= scaled.amax(2, keepdim=True)
        mu: Tensor | float = _AUTHORS_MU
        if self.recipe.relative:
            mu = positive(-self.recipe.mu(step / self.recipe.steps) * scaled.amin(2, keepdim=True))
        urgency = decayed_(scaled.div_(mu))
        return urgency.div_(urgency.sum(2, keepdim=True)).mul_(preferences)
