"""Layers that the backbones share."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mtg.errors import InputError


def check_at_least(least: int, **settings: int) -> None:
    """Raise an `InputError` that names the first of a backbone's settings that is below `least`."""
    for name, value in settings.items():
        if value < least:
            raise InputError(f"A backbone's {name} must be at least {least}, found {value}.")


def conv_norm(width: int, kernel: int = 3, stride: int = 1, padding: int = 1) -> list[nn.Module]:
    """Build a convolution and its batch norm. The convolution takes its input channels from the first batch."""
    return [nn.LazyConv2d(width, kernel, stride, padding, bias=False), nn.BatchNorm2d(width)]


class ResidualBlock(nn.Module):
    """A ResNet's basic block: it adds two 3×3 convolutions with batch norm to its input, and applies ReLU."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.branch = nn.Sequential(*conv_norm(width), nn.ReLU(inplace=True), *conv_norm(width))

    def forward(self, inputs: Tensor) -> Tensor:
        return self.branch(inputs).add_(inputs).relu_()


class Standardise(nn.Module):
    """Takes images from [0, 1] to the scale that a network expects, by each channel's mean and deviation."""

    mean: Tensor
    std: Tensor

    def __init__(self, mean: Sequence[float], std: Sequence[float]) -> None:
        super().__init__()
        self.register_buffer("mean", torch.tensor(mean).view(-1, 1, 1))
        self.register_buffer("std", torch.tensor(std).view(-1, 1, 1))

    def forward(self, images: Tensor) -> Tensor:
        return (images - self.mean) / self.std
