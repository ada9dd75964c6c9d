"""The seven methods that Lin et al. compare in "Few for Many", ICLR 2025, arXiv:2405.19650.

Each works on a batch of runs: solutions have the shape (runs, K, d), and values (runs, K, m).
"""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtg.errors import import_extra, unknown
from mtg.problems.arguments import BatchedFunction, Box
from mtg.problems.optimisers import AnnealedAdam
from mtg.problems.recipes import DEFAULT, SolverRecipe

# Weights below exp(−25) are lost in a float32 sum, and would become denormal, which is slow on a CPU.
_LEAST_EXPONENT = -25.0

_AUTHORS_STCH_MU = 0.01

_STEPS_PER_MATCHING = 10
_FRANK_WOLFE_STEPS = 2

_SEEDING_RECIPE = replace(DEFAULT, steps=60)
_STEPS_PER_ASSIGNMENT = 10

_INNER_CEILING = 0.3
_OUTLIER_ABOVE = 3  # times the mean of the best values, both measured from the lowest
_OUTLIERS_UNTIL = 0.7  # of the run: the rest descends STCH-Set itself


class SolverMethod:
    """A method weights the value of each objective under each solution. Each step descends the weighted sum."""

    cooperative: ClassVar[bool] = True
    """If true, the solutions share the objectives, so that a spare one may be relocated."""
    needs_graph: ClassVar[bool] = False
    """If true, `weights` differentiates the values."""

    def __init__(self, recipe: SolverRecipe, generator: torch.Generator) -> None:
        self.recipe = recipe
        self.generator = generator

    def initial_solutions(self, function: BatchedFunction, starts: Tensor, box: Box) -> Tensor:
        """Return the solutions to descend from, which by default are `starts`."""
        return starts

    def weights(self, values: Tensor, solutions: Tensor, step: int) -> Tensor:
        """Return the derivative of the method's objective by `values`, up to a factor for each run."""
        raise NotImplementedError

    def score(self, values: Tensor) -> Tensor:
        """Return a score for each run, by default its worst value. The restart with the lowest one wins."""
        return values.amin(1).amax(1)


class Ls(SolverMethod):
    """In linear scalarization, each solution minimises Σ_i λ_i L_i for a random preference λ of its own."""

    cooperative = False
    _preferences: Tensor | None = None

    def preferences(self, values: Tensor) -> Tensor:
        """Return each solution's λ, which is drawn once, uniformly on the simplex."""
        if self._preferences is None:
            draws = torch.empty(values.shape).exponential_(generator=self.generator).to(values)
            self._preferences = draws / draws.sum(2, keepdim=True)
        return self._preferences

    def weights(self, values: Tensor, solutions: Tensor, step: int) -> Tensor:
        return self.preferences(values)


class Tch(Ls):
    """In Tchebycheff scalarization, each solution minimises max_i λ_i L_i for a random λ of its own."""

    def weights(self, values: Tensor, solutions: Tensor, step: int) -> Tensor:
        preferences = self.preferences(values)
        worst = (preferences * values).max(2, keepdim=True).indices
        return torch.zeros_like(values).scatter_(2, worst, preferences.gather(2, worst))


class Stch(Ls):
    """In smooth Tchebycheff scalarization, each solution minimises μ log Σ_i exp(λ_i L_i / μ) for its own λ."""

    def weights(self, values: Tensor, solutions: Tensor, step: int) -> Tensor:
        preferences = self.preferences(values)
        scaled = preferences * values
        scaled -= scaled.amax(2, keepdim=True)
        mu: Tensor | float = _AUTHORS_STCH_MU
        if self.recipe.relative:
            progress = step / self.recipe.steps
            mu = _safe_divisor(-self.recipe.mu(progress) * scaled.amin(2, keepdim=True))
        softmax = _clamped_exp_(scaled.div_(mu))
        softmax.div_(softmax.sum(2, keepdim=True))
        return softmax.mul_(preferences)


class Most(SolverMethod):
    """MosT shares the objectives out evenly by optimal transport, and each solution descends all of its share.

    It is from Li et al., "Many-Objective Multi-Solution Transport", arXiv:2403.04099.
    """

    needs_graph = True
    _plan: Tensor

    def weights(self, values: Tensor, solutions: Tensor, step: int) -> Tensor:
        if step % _STEPS_PER_MATCHING == 0:
            self._plan = transport_plan(values.detach())
        return common_descent(values, solutions, self._plan, _FRANK_WOLFE_STEPS)


def transport_plan(values: Tensor) -> Tensor:
    """Return the cheapest plan that gives each solution an equal share of the objectives. Its rows sum to 1."""
    transport = import_extra("ot", "benchmark")
    _, solutions, objectives = values.shape
    supply = np.ones(solutions)
    demand = np.full(objectives, solutions / objectives)
    costs = (values - values.amin()).double().contiguous().cpu().numpy()
    plans = [transport.emd(supply, demand, cost, numItermax=10**9) for cost in costs]
    return torch.from_numpy(np.stack(plans)).to(values)


def common_descent(values: Tensor, solutions: Tensor, plan: Tensor, iterations: int) -> Tensor:
    """Return the weights of multiple-gradient descent over the objectives that `plan` gives each solution.

    Frank-Wolfe steps lead from `plan` towards the shortest mix of the gradients. The gradient is linear in
    the weights, so differentiating it again gives its product with each objective's gradient, and the
    K×m×d Jacobian is never built.
    """
    plan_variable = plan.clone().requires_grad_()
    (mixed_gradient,) = torch.autograd.grad(values, solutions, plan_variable, create_graph=True)
    unmatched = plan < 1e-9
    weights = plan
    direction = mixed_gradient.detach()
    for _ in range(iterations):
        (products,) = torch.autograd.grad(mixed_gradient, plan_variable, direction, retain_graph=True)
        least_served = products.masked_fill(unmatched, torch.inf).argmin(2, keepdim=True)
        vertex = torch.zeros_like(plan).scatter_(2, least_served, 1)
        (gradient,) = torch.autograd.grad(values, solutions, vertex, retain_graph=True)
        difference = direction - gradient
        squared_distance = _safe_divisor(difference.square().sum(2, keepdim=True))
        step_size = (difference * direction).sum(2, keepdim=True) / squared_distance
        step_size.clamp_(0, 1)
        weights = weights.lerp(vertex, step_size)
        direction = direction.lerp(gradient, step_size)
    return weights


class Som(SolverMethod):
    """SoM seeds as k-means++ does, then takes Lloyd's steps: it assigns the objectives and descends each mean.

    It is from Ding et al., "Efficient Algorithms for Sum-of-Minimum Optimization", ICML 2024.
    """

    _clusters: Tensor

    def initial_solutions(self, function: BatchedFunction, starts: Tensor, box: Box) -> Tensor:
        """Let each solution minimise one objective, drawn in proportion to how badly earlier ones serve it."""
        solutions = starts.clone().requires_grad_()
        for k in range(starts.shape[1]):
            objective = self._draw_objective(function(solutions).detach()[:, :k])
            solution = solutions[:, k : k + 1].detach()  # a view, so its steps change `solutions`
            optimiser = AnnealedAdam(solution, _SEEDING_RECIPE, box.step_unit)
            for step in range(_SEEDING_RECIPE.steps):
                loss = function(solutions)[:, k].gather(1, objective).sum()
                (gradient,) = torch.autograd.grad(loss, solutions)
                optimiser.step(gradient[:, k : k + 1], step)
                solution.clamp_(box.low, box.high)
        return solutions.detach()

    def _draw_objective(self, earlier_values: Tensor) -> Tensor:
        runs, earlier, objectives = earlier_values.shape
        best = earlier_values.amin(1) if earlier else earlier_values.new_zeros(runs, objectives)
        odds = _safe_divisor(best - best.amin(1, keepdim=True))
        return torch.multinomial(odds.cpu(), 1, generator=self.generator).to(earlier_values.device)

    def weights(self, values: Tensor, solutions: Tensor, step: int) -> Tensor:
        if step % _STEPS_PER_ASSIGNMENT == 0:
            assignment = values.min(1, keepdim=True).indices
            members = torch.zeros_like(values).scatter_(1, assignment, 1)
            self._clusters = members / members.sum(2, keepdim=True).clamp(min=1)
        return self._clusters

    def score(self, values: Tensor) -> Tensor:
        """Return each run's average value, which is what SoM minimises."""
        return values.amin(1).mean(1)


class TchSet(SolverMethod):
    """TCH-Set puts all the weight on the worst objective, under its best solution.

    That is the gradient of `mtg.scalarization.tch_set`, in closed form.
    """

    def weights(self, values: Tensor, solutions: Tensor, step: int) -> Tensor:
        runs = torch.arange(len(values), device=values.device)
        worst_objective = values.amin(1).argmax(1)
        best_solution = values[runs, :, worst_objective].argmin(1)
        weights = torch.zeros_like(values)
        weights[runs, best_solution, worst_objective] = 1
        return weights


class _Smoothing(NamedTuple):
    """STCH-Set has an outer μ, an inner μ that all objectives share, and an inner μ for each objective."""

    outer: Tensor | float
    inner: Tensor | float
    inner_by_objective: Tensor | float


class StchSet(SolverMethod):
    """STCH-Set weights the values by a softmax over the objectives times a softmin over the solutions.

    That is the gradient of `mtg.scalarization.stch_set`, in closed form.
    """

    def weights(self, values: Tensor, solutions: Tensor, step: int) -> Tensor:
        best = values.amin(1, keepdim=True)
        shortfall = best - values
        mu = self._smoothing(best, shortfall, step / self.recipe.steps)
        inner_terms = _clamped_exp_(shortfall.div_(mu.inner_by_objective))
        inner_sum = inner_terms.sum(1, keepdim=True)
        # Not `inner_by_objective`, which would lower an outlier's value and so take its weight away.
        soft_best = best - mu.inner * inner_sum.log()
        below_worst = soft_best - soft_best.amax(2, keepdim=True)
        outer_terms = _clamped_exp_(below_worst.div_(mu.outer))
        normaliser = inner_sum.mul_(outer_terms.sum(2, keepdim=True))
        return inner_terms.mul_(outer_terms / normaliser)

    def _smoothing(self, best: Tensor, shortfall: Tensor, progress: float) -> _Smoothing:
        mu = self.recipe.mu(progress)
        inner_mu = self.recipe.inner_mu(progress)
        if not self.recipe.relative:
            return _Smoothing(mu, inner_mu, inner_mu)
        excess = best - best.amin(2, keepdim=True)
        mean_excess = excess.mean(2, keepdim=True)
        # As solutions close in on each other this ceiling falls, so they keep different objectives.
        ceiling = -_INNER_CEILING * shortfall.mean((1, 2), keepdim=True)
        inner = _safe_divisor(torch.minimum(inner_mu * mean_excess, ceiling))
        outer = _safe_divisor(mu * excess.amax(2, keepdim=True))
        if progress >= _OUTLIERS_UNTIL:
            return _Smoothing(outer, inner, inner)
        # An outlier's best solution may be unable to lower it. A wider μ lets it pull on the others.
        outlier_mu = self.recipe.outlier_mu * (excess - _OUTLIER_ABOVE * mean_excess)
        return _Smoothing(outer, inner, outlier_mu.minimum(ceiling).maximum(inner))


# In the order of the paper's tables.
METHODS: dict[str, type[SolverMethod]] = {
    "ls": Ls,
    "tch": Tch,
    "stch": Stch,
    "most": Most,
    "som": Som,
    "tch-set": TchSet,
    "stch-set": StchSet,
}


def named_method(name: str) -> type[SolverMethod]:
    """Return the class of the solver's method with this name, and refuse an unknown name."""
    if name not in METHODS:
        raise unknown("method", name, METHODS)
    return METHODS[name]


def _clamped_exp_(exponents: Tensor) -> Tensor:
    """Exponentiate numbers ≤ 0 in place, and let no result become denormal."""
    return exponents.clamp_(min=_LEAST_EXPONENT).exp_()


def _safe_divisor(scale: Tensor) -> Tensor:
    return scale.clamp(min=1e-30)
