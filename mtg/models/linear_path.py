"""A linear model beside the networks, which then learn only its residual."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from mtg.devices import full_precision


class LinearPath(nn.Module):
    """Adds a fixed linear model of the inputs to the networks' outputs.

    The result is linear(inputs) + scale × (a network's outputs − the constant predictor's).

    It is fitted once before training, and the K models share it. `scale` is the size of its residual, so a
    network resolves a residual of 1% as finely as it would the whole label.
    """

    weight: Tensor
    bias: Tensor
    scale: Tensor

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.register_buffer("weight", torch.zeros(outputs, inputs))
        self.register_buffer("bias", torch.zeros(outputs))  # less scale × the constant predictor's outputs
        self.register_buffer("scale", torch.ones(outputs))

    def forward(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        """Combine the linear model with `outputs`, of shape (batch, K, outputs). The result has that shape too."""
        with full_precision(outputs):
            linear = functional.linear(inputs.to(self.weight.dtype), self.weight, self.bias)
            if self.training:  # each member has a row of its own
                linear = linear.repeat_interleave(len(outputs) // len(linear), dim=0)
            return linear[:, None] + self.scale * outputs
