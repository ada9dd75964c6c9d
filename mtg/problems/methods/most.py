"""MosT, of Li et al., "Many-Objective Multi-Solution Transport", arXiv:2403.04099."""

import numpy as np
import torch
from torch import Tensor

from mtg.errors import import_extra
from mtg.problems.methods.base import SolverMethod, positive

_STEPS_PER_MATCHING = 10
_FRANK_WOLFE_STEPS = 2


class Most(SolverMethod):
    """Optimal transport shares the objectives out evenly; each solution descends all of its share."""

    needs_graph = True
    _plan: Tensor

    def weights(self, values: Tensor, solutions: Tensor, step: int) -> Tensor:
        if step % _STEPS_PER_MATCHING == 0:
            self._plan = matching(values.detach())
        return common_descent(values, solutions, self._plan, _FRANK_WOLFE_STEPS)


def matching(values: Tensor) -> Tensor:
    """The cheapest plan that gives each solution an equal share of the objectives. Its rows sum to 1."""
    transport = import_extra("ot", "benchmark")
    _, solutions, objectives = values.shape
    supply, demand = np.ones(solutions), np.full(objectives, solutions / objectives)
    costs = (values - values.amin()).double().contiguous().cpu().numpy()
    plans = [transport.emd(supply, demand, cost, numItermax=10**9) for cost in costs]
    return torch.from_numpy(np.stack(plans)).to(values)


def common_descent(values: Tensor, solutions: Tensor, plan: Tensor, iterations: int) -> Tensor:
    """Multiple-gradient descent: Frank-Wolfe steps from `plan` towards the shortest mix of the gradients.

    The gradient is linear in the weights, so differentiating it again gives its product with each
    objective's gradient, and the K×m×d Jacobian is never built.
    """
    probe = plan.clone().requires_grad_()
    (mixed,) = torch.autograd.grad(values, solutions, probe, create_graph=True)
    weights, direction, elsewhere = plan, mixed.detach(), plan < 1e-9
    for _ in range(iterations):
        (agreement,) = torch.autograd.grad(mixed, probe, direction, retain_graph=True)
        least_served = agreement.masked_fill(elsewhere, torch.inf).argmin(2, keepdim=True)
        corner = torch.zeros_like(plan).scatter_(2, least_served, 1)
        (gradient,) = torch.autograd.grad(values, solutions, corner, retain_graph=True)
        away = direction - gradient
        reach = (away * direction).sum(2, keepdim=True) / positive(away.square().sum(2, keepdim=True))
        weights, direction = weights.lerp(corner, reach.clamp_(0, 1)), direction.lerp(gradient, reach)
    return weights
