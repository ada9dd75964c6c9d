"""The backbone for tables."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.lazy import LazyModuleMixin

from mtg.models.layers import check_at_least

# The piecewise linear embeddings have few weights to move, so they learn faster than the layers after them.
_EMBEDDING_GAIN = 10
_NORMAL_SLOPE = 1.7  # with it, the logistic function is within 0.01 of the normal distribution's


class ResidualMLP(nn.Module):
    """A backbone for tables: a linear layer, then residual blocks of batch norm, ReLU, dropout and linear.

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
        features = self.exit(features)
        if self.skip:
            return torch.cat([features, inputs.flatten(1)], dim=1)
        return features


def _activation(width: int, dropout: float) -> list[nn.Module]:
    return [nn.BatchNorm1d(width), nn.ReLU(inplace=True), nn.Dropout(dropout)]


class PiecewiseLinear(LazyModuleMixin, nn.Module):
    """Embeds each standardised input by two learned functions of it, which start as the identity and as 0.

    They are linear between knots that lie about at the normal distribution's quantiles, so it needs no pass over
    the data. A weight is the rise between two knots, which keeps the functions smooth where rows are few.
    After Gorishniy et al., NeurIPS 2022, arXiv:2203.05556.
    """

    def __init__(self, bins: int) -> None:
        super().__init__()
        self._bins = bins
        self.weight = nn.UninitializedParameter()

    def initialize_parameters(self, inputs: Tensor) -> None:
        if self.has_uninitialized_params():
            self.weight.materialize((inputs[0].numel(), 2, self._bins))
            nn.init.zeros_(self.weight)

    def forward(self, inputs: Tensor) -> Tensor:
        inputs = inputs.flatten(1)
        rises = _EMBEDDING_GAIN * self.weight  # (inputs, 2, bins)
        quantiles = torch.sigmoid(_NORMAL_SLOPE * inputs.T)
        positions = (self._bins * quantiles)[:, None]  # (inputs, 1, batch)
        bins = positions.long().clamp(0, self._bins - 1)
        # Each function's value at the start of each bin, with its two ends centred on 0.
        starts = rises.cumsum(dim=2) - rises - rises.sum(dim=2, keepdim=True) / 2
        index = bins.expand(-1, 2, -1)
        values = starts.gather(2, index) + rises.gather(2, index) * (positions - bins)
        first, second = values.unbind(dim=1)
        return torch.cat([inputs + first.T, second.T], dim=1)


def can_run_together(backbones: Sequence[nn.Module]) -> bool:
    """Tell whether `run_together` can run these backbones, which must be several plain `ResidualMLP`s.

    It cannot with synchronised batch norm, which has its own kernels.
    """
    first = backbones[0]
    return len(backbones) > 1 and type(first) is ResidualMLP and type(first.exit[0]) is nn.BatchNorm1d


def run_together(backbones: Sequence[Any], inputs: Tensor) -> Tensor:
    """Run K `ResidualMLP`s of one architecture by batched products. The result is (batch, K, features).

    A narrow layer takes less time than calling it does, so this costs little more than one network.
    """
    features = torch.stack([backbone.embedding(inputs).flatten(1).T for backbone in backbones])
    entries = [list(backbone.entry)[1:] for backbone in backbones]  # without their nn.Flatten
    features = _run_layers_together(entries, features)
    for blocks in zip(*(backbone.blocks for backbone in backbones), strict=True):
        features = features + _run_layers_together(blocks, features)
    features = _run_layers_together([backbone.exit for backbone in backbones], features)
    # The flat view makes the gradient come back in the layers' own memory order, which is quicker.
    features = features.view(-1).view_as(features).permute(2, 0, 1)
    skipped = []
    if backbones[0].skip:
        skipped.append(inputs.flatten(1)[:, None].expand(-1, len(backbones), -1))
    return torch.cat([features.contiguous(), *skipped], dim=2)


def _run_layers_together(sequences: Sequence[Iterable[Any]], values: Tensor) -> Tensor:
    """Run K sequences of layers of one architecture, each on its slice of `values`: (K, features, batch)."""
    for layers in zip(*sequences, strict=True):
        first = layers[0]
        if isinstance(first, nn.Linear):
            weights = torch.stack([layer.weight for layer in layers])
            biases = torch.stack([layer.bias for layer in layers])
            values = torch.baddbmm(biases[..., None], weights, values)
        elif isinstance(first, nn.BatchNorm1d):
            values = _batch_norm_together(layers, values.flatten(0, 1)[None]).view_as(values)
        elif isinstance(first, nn.Dropout) and first.training and values.is_cpu:
            values = _cpu_dropout(values, first.p)
        else:
            values = first(values)
    return values


def _cpu_dropout(values: Tensor, probability: float) -> Tensor:
    """Apply dropout with four decisions from each random draw. On a CPU, the draws would be a third of the step."""
    if probability in (0, 1):
        return values * (1 - probability)
    draw_count = (values.numel() + 3) // 4
    draws = torch.empty(draw_count, dtype=torch.int64).random_(-(2**63), None)
    noise = draws.view(torch.int16)[: values.numel()].view(values.shape)
    threshold = round((probability - 0.5) * 2**16)
    kept = noise.float().ge_(threshold)
    return values * kept.div_(1 - probability)


def _batch_norm_together(norms: Sequence[Any], values: Tensor) -> Tensor:
    """Apply K batch norms as one, to values of shape (1, K × features, batch), and update their statistics."""
    first = norms[0]
    mean = torch.cat([norm.running_mean for norm in norms])
    variance = torch.cat([norm.running_var for norm in norms])
    weight = torch.cat([norm.weight for norm in norms])
    bias = torch.cat([norm.bias for norm in norms])
    values = nn.functional.batch_norm(
        values, mean, variance, weight, bias, first.training, first.momentum, first.eps
    )
    if first.training:
        means = mean.chunk(len(norms))
        variances = variance.chunk(len(norms))
        for norm, new_mean, new_variance in zip(norms, means, variances, strict=True):
            norm.running_mean.copy_(new_mean)
            norm.running_var.copy_(new_variance)
    return values
