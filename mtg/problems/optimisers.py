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

_MEMORY = 0.9  # of both moments: a short one follows gradients that change by orders of magnitude
_STEPS_PER_STRIDE = 5
_SHRINK = 0.75
_WARM_UP_STEPS = 100


class Plateau:
    """A factor for each run's rate, (runs, 1, 1), between `floor` and 1.

    It falls after a window of steps that lowered neither the worst nor the average value, and slowly
    recovers after any other. A fixed decay would stop solutions that still have far to go.
    """

    def __init__(self, floor: float, solutions: Tensor) -> None:
        self.floor = floor
        self.factor = solutions.new_ones(len(solutions), 1, 1)
        self.samples: list[Tensor] = []
        self.previous = torch.full_like(self.factor, torch.inf)

    def observe(self, values: Tensor, step: int) -> None:
        """Take in the values, (runs, K, m), of every step."""
        if step % _STEPS_PER_SAMPLE:
            return
        best = values.amin(1, keepdim=True)
        self.samples.append(torch.stack([best.amax(2), best.mean(2)], 2))
        if len(self.samples) == _SAMPLES_PER_WINDOW:
            level = torch.stack(self.samples).mean(0)
            change = torch.where((level < self.previous).any(2, keepdim=True), _RECOVER, _REDUCE)
            self.factor = (self.factor * change).clamp(self.floor, 1)
            self.samples, self.previous = [], level


class AnnealedAdam:
    """Adam with cosine decay, whose stride follows the scale of each run's solutions.

    It grows once they have come far, and shrinks while they are all tiny, so that their unit needs no
    tuning. `torch.optim.Adam` has one rate for a whole tensor.
    """

    def __init__(self, solutions: Tensor, recipe: SolverRecipe, length: Tensor) -> None:
        self.solutions, self.recipe, self.length = solutions, recipe, length
        self.origin = solutions.detach().clone()
        self.mean, self.square = torch.zeros_like(solutions), torch.zeros_like(solutions)
        self.stride, self.shrunk = torch.zeros_like(length), length.new_ones(())
        self.plateau = Plateau(recipe.rate_floor, solutions)

    def step(self, gradient: Tensor, step: int) -> None:
        if step % _STEPS_PER_STRIDE == 0:
            grown = (self._size(self.solutions - self.origin) / 4).clamp(min=1)
            # Gradually, or a solution that passes through 0 would stall there.
            self.shrunk = self._size(self.solutions).maximum(_SHRINK * self.shrunk).clamp(max=1)
            self.stride = self.recipe.rate * self.length * grown * self.shrunk * self.plateau.factor
        self.mean.lerp_(gradient, 1 - _MEMORY)
        self.square.lerp_(gradient * gradient, 1 - _MEMORY)
        decay = (1 + math.cos(math.pi * step / self.recipe.steps)) / 2
        unbiased = (1 - _MEMORY ** (step + 1)) ** -0.5
        size = self.square.sqrt().clamp_(min=1e-18)
        self.solutions.addcdiv_(self.mean * self.stride, size, value=-decay * unbiased)

    def finish(self) -> None:
        """The last iterate is the answer."""

    def _size(self, vectors: Tensor) -> Tensor:
        return (vectors / self.length).square().mean((1, 2), keepdim=True).sqrt()


class ScheduleFree:
    """The authors' optimisers, from Defazio et al., "The Road Less Scheduled"."""

    def __init__(self, solutions: Tensor, recipe: SolverRecipe) -> None:
        library = import_extra("schedulefree", "benchmark")
        kind = library.SGDScheduleFree if recipe.optimiser.endswith("sgd") else library.AdamWScheduleFree
        self.solutions = solutions
        self.optimiser = kind([solutions], lr=recipe.rate, warmup_steps=_WARM_UP_STEPS)
        self.optimiser.train()

    def step(self, gradient: Tensor, step: int) -> None:
        self.solutions.grad = gradient
        self.optimiser.step()

    def finish(self) -> None:
        """Move to the average of the iterates, which is the answer."""
        self.optimiser.eval()
