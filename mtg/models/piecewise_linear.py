"""Embeddings of numbers, after Gorishniy et al., NeurIPS 2022, arXiv:2203.05556."""

import torch
from torch import Tensor, nn
from torch.nn.modules.lazy import LazyModuleMixin

_GAIN = 10  # they have few weights to move, so they learn faster than the layers after them
_NORMAL_SLOPE = 1.7  # with it, the logistic function is within 0.01 of the normal distribution's


class PiecewiseLinear(LazyModuleMixin, nn.Module):
    """Gives each standardised input two learned functions of itself. They start as the input and as 0.

    They are linear between knots that lie about at the normal distribution's quantiles, so it needs no pass over
    the data. A weight is the rise between two knots, which keeps the functions smooth where rows are few.
    """

    def __init__(self, bins: int) -> None:
        super().__init__()
        self._bins, self.weight = bins, nn.UninitializedParameter()

    def initialize_parameters(self, inputs: Tensor) -> None:
        if self.has_uninitialized_params():
            self.weight.materialize((inputs[0].numel(), 2, self._bins))
            nn.init.zeros_(self.weight)

    def forward(self, inputs: Tensor) -> Tensor:
        inputs, rises = inputs.flatten(1), _GAIN * self.weight
        positions = (self._bins * torch.sigmoid(_NORMAL_SLOPE * inputs.T))[:, None]
        bins = positions.long().clamp(0, self._bins - 1)
        starts = rises.cumsum(dim=2) - rises - rises.sum(dim=2, keepdim=True) / 2
        index = bins.expand(-1, 2, -1)
        first, second = (starts.gather(2, index) + rises.gather(2, index) * (positions - bins)).unbind(dim=1)
        return torch.cat([inputs + first.T, second.T], dim=1)
