"""Optimisers over a batch of runs, (runs, K, d), in which no run affects another."""

import math

import torch
from torch import Tensor

from mtg.errors import import_extra
from mtg.problems.recipes import SolverRecipe

_STEPS_PER_SAMPLE = 5
_SAMPLES_PER_WINDOW = 6
_REDUCE = 0.7
_RECOVER = 1.05

_BETA = 0.9  # of both moments: a short memory follows gradients that change by orders of magnitude
_STEPS_PER_RESCALING = 5
_SHRINK = 0.75
_WARM_UP_STEPS = 100


class Plateau:
    """Reduce each run's rate on a plateau, by a `factor` of shape (runs, 1, 1) between `floor` and 1.

    The factor falls after a window of steps that lowered neither the worst nor the average value, and slowly
    recovers after any other. A fixed decay would stop solutions that still have far to go.
    """

    def __init__(self, floor: float, solutions: Tensor) -> None:
        self.floor = floor
        self.factor = solutions.new_ones(len(solutions), 1, 1)
        self.samples: list[Tensor] = []
        self.previous_level = torch.full_like(self.factor, torch.inf)

    def observe(self, values: Tensor, step: int) -> None:
        """Take in the values, (runs, K, m), of every step."""
        if step % _STEPS_PER_SAMPLE:
            return
        best = values.amin(1, keepdim=True)
        self.samples.append(torch.stack([best.amax(2), best.mean(2)], 2))
        if len(self.samples) == _SAMPLES_PER_WINDOW:
            level = torch.stack(self.samples).mean(0)
            improved = (level < self.previous_level).any(2, keepdim=True)
            change = torch.where(improved, _RECOVER, _REDUCE)
            self.factor = (self.factor * change).clamp(self.floor, 1)
            self.samples = []
            self.previous_level = level


class AnnealedAdam:
    """Runs Adam with cosine decay, and with a step size that follows the scale of each run's solutions.

    The step size grows once they have come far, and shrinks while they are all tiny, so that their unit
    needs no tuning. `torch.optim.Adam` has one rate for a whole tensor.
    """

    def __init__(self, solutions: Tensor, recipe: SolverRecipe, step_unit: Tensor) -> None:
        self.solutions = solutions
        self.recipe = recipe
        self.step_unit = step_unit
        self.start = solutions.detach().clone()
        self.first_moment = torch.zeros_like(solutions)
        self.second_moment = torch.zeros_like(solutions)
        self.step_size = torch.zeros_like(step_unit)
        self.shrinkage = step_unit.new_ones(())
        self.plateau = Plateau(recipe.rate_floor, solutions)

    def step(self, gradient: Tensor, step: int) -> None:
        """Move the solutions in place."""
        if step % _STEPS_PER_RESCALING == 0:
            self._rescale()
        self.first_moment.lerp_(gradient, 1 - _BETA)
        self.second_moment.lerp_(gradient * gradient, 1 - _BETA)
        decay = (1 + math.cos(math.pi * step / self.recipe.steps)) / 2
        bias_correction = (1 - _BETA ** (step + 1)) ** -0.5
        denominator = self.second_moment.sqrt().clamp_(min=1e-18)
        numerator = self.first_moment * self.step_size
        self.solutions.addcdiv_(numerator, denominator, value=-decay * bias_correction)

    def finish(self) -> None:
        """Do nothing, since the last iterate is the answer."""

    def _rescale(self) -> None:
        growth = (self._rms(self.solutions - self.start) / 4).clamp(min=1)
        # It shrinks gradually, or a solution that passes through 0 would stall there.
        self.shrinkage = self._rms(self.solutions).maximum(_SHRINK * self.shrinkage).clamp(max=1)
        self.step_size = self.recipe.rate * self.step_unit * growth * self.shrinkage * self.plateau.factor

    def _rms(self, vectors: Tensor) -> Tensor:
        """Return the root mean square of each run's vectors, in step units."""
        return (vectors / self.step_unit).square().mean((1, 2), keepdim=True).sqrt()


class ScheduleFree:
    """Run schedule-free SGD or AdamW (Defazio et al., "The Road Less Scheduled"), as Lin et al. do."""

    def __init__(self, solutions: Tensor, recipe: SolverRecipe) -> None:
        library = import_extra("schedulefree", "benchmark")
        kind = library.SGDScheduleFree if recipe.optimiser.endswith("sgd") else library.AdamWScheduleFree
        self.solutions = solutions
        self.optimiser = kind([solutions], lr=recipe.rate, warmup_steps=_WARM_UP_STEPS)
        self.optimiser.train()

    def step(self, gradient: Tensor, step: int) -> None:
        """Move the solutions in place."""
        self.solutions.grad = gradient
        self.optimiser.step()

    def finish(self) -> None:
        """Move to the average of the iterates, which is the answer."""
        self.optimiser.eval()
