"""Reduce the learning rate on a plateau, for each run of a batch on its own."""

import torch
from torch import Tensor

_STEPS_PER_SAMPLE = 5
_SAMPLES_PER_WINDOW = 6
_REDUCE = 0.7
_RECOVER = 1.05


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
