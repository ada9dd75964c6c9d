"""The backbone for tables."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn.modules.lazy import LazyModuleMixin

from mtg.data.batch import Inputs
from mtg.layouts.features import TaskAware
from mtg.models.layers import check_at_least
from mtg.models.members import MemberFeatures, MemberLinear
from mtg.models.task_embedding import TaskVectors

# These have few weights to move, so they learn faster than the layers after them.
_EMBEDDING_GAIN = 10
_GATE_GAIN = 3.0  # a float, since torch 2.9 cannot export the product of a weight and an int to ONNX
_NORMAL_SLOPE = 1.7  # with it, the logistic function is within 0.01 of the normal distribution's
_CLIP_AT = 3.0  # standard deviations


class ResidualMLP(TaskAware):
    """A backbone for tables: a linear layer, then residual blocks of batch norm, ReLU, dropout and linear.

    >>> import torch
    >>> ResidualMLP(32, bins=8, members=3)(torch.zeros(2, 5)).shape
    torch.Size([2, 96])
    """

    former_defaults: ClassVar = {3: {"members": 1, "gates": False, "task_embedding": 0}}
    _can_add_tasks = True

    def __init__(
        self,
        width: int = 128,
        blocks: int = 1,
        dropout: float = 0.2,
        input_dropout: float = 0.0,
        bins: int = 0,
        skip: bool = False,
        members: int = 1,
        gates: bool = False,
        task_embedding: int = 0,
    ) -> None:
        """
        Args:
            width: Features of every layer, in each member.
            blocks: Residual blocks.
            dropout: Drops this share of the hidden features.
            input_dropout: Drops this share of the inputs.
            bins: Embeds each input by a learned function with so many linear pieces. 0 passes it as it is.
            skip: Gives the inputs too, after the features, so that a head holds a linear model.
            members: Trains so many networks side by side, and answers by their mean. --members sets it too.
            gates: Clips each input softly, and learns a scale for it.
            task_embedding: Where tasks have their own examples, learns a vector of this length for each.
        """
        super().__init__()
        check_at_least(1, width=width, members=members)
        check_at_least(0, bins=bins, task_embedding=task_embedding)
        self.skip = skip
        self._vector_length = task_embedding
        size = members * width
        self._size = size
        drop = nn.Dropout if members == 1 else _QuickDropout

        def activation() -> list[nn.Module]:
            return [nn.BatchNorm1d(size), nn.ReLU(inplace=True), drop(dropout)]

        def hidden_layer() -> nn.Module:
            return nn.Linear(width, width) if members == 1 else MemberLinear(width, members)

        self.embedding = PiecewiseLinear(bins) if bins else nn.Identity()
        self.gates = InputGates() if gates else None
        self.entry = nn.Sequential(nn.Flatten(), drop(input_dropout), nn.LazyLinear(size))
        self.task_vectors: TaskVectors | None = None
        self.blocks = nn.ModuleList(nn.Sequential(*activation(), hidden_layer()) for _ in range(blocks))
        self.exit = nn.Sequential(*activation())
        self.members = MemberFeatures(members, skip) if members > 1 else None

    @property
    def _takes_task(self) -> bool:
        return self.task_vectors is not None

    def prepare(self, tasks: int, reads_maps: bool, inputs: Inputs, task: Tensor | None) -> None:
        if self._vector_length and task is not None:
            self.task_vectors = TaskVectors(tasks, self._vector_length, self._size)

    def forward(self, inputs: Tensor, task: Tensor | None = None) -> Tensor:
        features = self.embedding(inputs)
        if self.gates is not None:
            features = self.gates(features)
        features = self.entry(features)
        if self.task_vectors is not None:
            features = self.task_vectors(features, task)
        for block in self.blocks:
            features = features + block(features)
        features = self.exit(features)
        if self.members is not None:
            return self.members(features, inputs)
        if self.skip:
            return torch.cat([features, inputs.flatten(1)], dim=1)
        return features


class InputGates(LazyModuleMixin, nn.Module):
    """Clips each standardised input softly, and multiplies it by a learned scale that starts at 1.

    The clipping tames heavy tails, and the scales let a network turn down the columns that are noise.
    After Holzmüller et al., NeurIPS 2024, arXiv:2407.04491.
    """

    def __init__(self) -> None:
        super().__init__()
        self.log_scale = nn.UninitializedParameter()

    def initialize_parameters(self, inputs: Tensor) -> None:
        if self.has_uninitialized_params():
            self.log_scale.materialize((inputs[0].numel(),))
            nn.init.zeros_(self.log_scale)

    def forward(self, inputs: Tensor) -> Tensor:
        inputs = inputs.flatten(1)
        clipped = inputs * (1 + (inputs / _CLIP_AT).square()).rsqrt()
        return clipped * (_GATE_GAIN * self.log_scale).exp()


class _QuickDropout(nn.Dropout):
    def forward(self, input: Tensor) -> Tensor:
        if self.training and self.p and input.is_cpu:
            return _cpu_dropout(input, self.p)
        return super().forward(input)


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
    if len(backbones) == 1 or type(first) is not ResidualMLP:
        return False
    is_plain = first.members is None and first.gates is None and first.task_vectors is None
    return is_plain and type(first.exit[0]) is nn.BatchNorm1d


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
