"""The backbone for tables."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.lazy import LazyModuleMixin

from mtg.models.layers import check_at_least

_GAIN = 10  # they have few weights to move, so they learn faster than the layers after them
_NORMAL_SLOPE = 1.7  # with it, the logistic function is within 0.01 of the normal distribution's


class ResidualMLP(nn.Module):
    """A linear layer, then residual blocks of batch norm, linear, ReLU, dropout and linear.

    >>> import torch
    >>> ResidualMLP(32, bins=8)(torch.zeros(2, 5)).shape
    torch.Size([2, 32])
    """

    def __init__(
        self,
        width: int = 128,
        blocks: int = 1,
        dropout: float = 0.2,
        input_dropout: float = 0.0,
        bins: int = 0,
        skip: bool = False,
    ) -> None:
        """
        Args:
            width: Features of every layer.
            blocks: Residual blocks.
            dropout: Drops this share of the hidden features.
            input_dropout: Drops this share of the inputs.
            bins: Embeds each input by a learned function with so many linear pieces. 0 passes it as it is.
            skip: Gives the inputs too, after the features, so that a head holds a linear model.
        """
        super().__init__()
        check_at_least(1, width=width)
        check_at_least(0, bins=bins)
        self.skip = skip
        self.embedding = PiecewiseLinear(bins) if bins else nn.Identity()
        self.entry = nn.Sequential(nn.Flatten(), nn.Dropout(input_dropout), nn.LazyLinear(width))
        self.blocks = nn.ModuleList(
            nn.Sequential(*_activation(width, dropout), nn.Linear(width, width)) for _ in range(blocks)
        )
        self.exit = nn.Sequential(*_activation(width, dropout))

    def forward(self, inputs: Tensor) -> Tensor:
        features = self.entry(self.embedding(inputs))
        for block in self.blocks:
            features = features + block(features)
        return (
            torch.cat([self.exit(features), inputs.flatten(1)], dim=1) if self.skip else self.exit(features)
        )


def _activation(width: int, dropout: float) -> list[nn.Module]:
    return [nn.BatchNorm1d(width), nn.ReLU(inplace=True), nn.Dropout(dropout)]


class PiecewiseLinear(LazyModuleMixin, nn.Module):
    """Gives each standardised input two learned functions of itself. They start as the input and as 0.

    They are linear between knots that lie about at the normal distribution's quantiles, so it needs no pass over
    the data. A weight is the rise between two knots, which keeps the functions smooth where rows are few.
    After Gorishniy et al., NeurIPS 2022, arXiv:2203.05556.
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


def can_run_together(backbones: Sequence[nn.Module]) -> bool:
    """Not with synchronised batch norm, which has its own kernels."""
    first = backbones[0]
    return len(backbones) > 1 and type(first) is ResidualMLP and type(first.exit[0]) is nn.BatchNorm1d


def run_together(backbones: Sequence[Any], inputs: Tensor) -> Tensor:
    """The features of K alike `ResidualMLP`s, of shape (batch, K, features), from batched products.

    A narrow layer takes less time than calling it does, so this costs little more than one network.
    """
    features = torch.stack([one.embedding(inputs).flatten(1).T for one in backbones])
    features = _together([list(one.entry)[1:] for one in backbones], features)
    for blocks in zip(*(one.blocks for one in backbones), strict=True):
        features = features + _together(blocks, features)
    features = _together([one.exit for one in backbones], features)
    # The flat view makes the gradient come back in the layers' own memory order, which is quicker.
    features = features.view(-1).view_as(features).permute(2, 0, 1)
    skipped = [inputs.flatten(1)[:, None].expand(-1, len(backbones), -1)] if backbones[0].skip else []
    return torch.cat([features.contiguous(), *skipped], dim=2)


def _together(sequences: Sequence[Iterable[nn.Module]], values: Tensor) -> Tensor:
    """On values of shape (K, features, batch)."""
    for layers in zip(*sequences, strict=True):
        if isinstance(layers[0], nn.Linear):
            weights, biases = (
                torch.stack([getattr(one, name) for one in layers]) for name in ("weight", "bias")
            )
            values = torch.baddbmm(biases[..., None], weights, values)
        elif isinstance(layers[0], nn.BatchNorm1d):
            values = _normalised(layers, values.flatten(0, 1)[None]).view_as(values)
        elif isinstance(layers[0], nn.Dropout) and layers[0].training and values.is_cpu:
            values = _dropped(values, layers[0].p)
        else:
            values = layers[0](values)
    return values


def _dropped(values: Tensor, share: float) -> Tensor:
    """Dropout that takes four decisions from each draw. On a CPU, the draws would be a third of the step."""
    if share in (0, 1):
        return values * (1 - share)
    draws = torch.empty(-(-values.numel() // 4), dtype=torch.int64).random_(-(2**63), None).view(torch.int16)
    kept = draws[: values.numel()].view(values.shape).float().ge_(round((share - 0.5) * 2**16))
    return values * kept.div_(1 - share)


def _normalised(norms: Sequence[Any], values: Tensor) -> Tensor:
    first = norms[0]
    mean, variance, weight, bias = (
        torch.cat([getattr(norm, name) for norm in norms])
        for name in ("running_mean", "running_var", "weight", "bias")
    )
    values = nn.functional.batch_norm(
        values, mean, variance, weight, bias, first.training, first.momentum, first.eps
    )
    if first.training:
        for norm, *statistics in zip(norms, mean.chunk(len(norms)), variance.chunk(len(norms)), strict=True):
            norm.running_mean.copy_(statistics[0])
            norm.running_var.copy_(statistics[1])
    return values
