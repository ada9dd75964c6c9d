"""SoM, of Ding et al., "Efficient Algorithms for Sum-of-Minimum Optimization", ICML 2024."""

from dataclasses import replace

import torch
from torch import Tensor

from mtg.problems.box import Box
from mtg.problems.methods.base import Batch, SolverMethod, positive
from mtg.problems.optimisers import AnnealedAdam
from mtg.problems.recipes import DEFAULT

_SEEDING = replace(DEFAULT, steps=60)
_STEPS_PER_ASSIGNMENT = 10


class Som(SolverMethod):
    """k-means++ seeding, then Lloyd's steps: assign the objectives, and descend each cluster's mean."""

    _clusters: Tensor

    def seeds(self, function: Batch, start: Tensor, box: Box, length: Tensor) -> Tensor:
        """Each seed minimises one objective, drawn in proportion to how badly earlier seeds serve it."""
        solutions = start.clone().requires_grad_()
        for seed in range(start.shape[1]):
            chosen = self._draw(function(solutions).detach()[:, :seed])
            optimiser = AnnealedAdam(solutions[:, seed : seed + 1].detach(), _SEEDING, length)
            for step in range(_SEEDING.steps):
                (gradient,) = torch.autograd.grad(
                    function(solutions)[:, seed].gather(1, chosen).sum(), solutions
                )
                optimiser.step(gradient[:, seed : seed + 1], step)
                optimiser.solutions.clamp_(box.low, box.high)
        return solutions.detach()

    def _draw(self, earlier: Tensor) -> Tensor:
        runs, seeds, objectives = earlier.shape
        best = earlier.amin(1) if seeds else earlier.new_zeros(runs, objectives)
        odds = positive(best - best.amin(1, keepdim=True))
        return torch.multinomial(odds.cpu(), 1, generator=self.generator).to(earlier.device)

    def weights(self, values: Tensor, solutions: Tensor, step: int) -> Tensor:
        if step % _STEPS_PER_ASSIGNMENT == 0:
            members = torch.zeros_like(values).scatter_(1, values.min(1, keepdim=True).indices, 1)
            self._clusters = members / members.sum(2, keepdim=True).clamp(min=1)
        return self._clusters

    def score(self, values: Tensor) -> Tensor:
        return values.amin(1).mean(1)
