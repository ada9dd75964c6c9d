"""A mixture of experts with one gate for each task."""

import torch
from torch import Tensor, nn

from mtg.data.batch import Inputs
from mtg.layouts.features import Mixture, TaskAware, flat_features, prepare_backbone, run_backbone


class GatedExperts(TaskAware):
    """Runs several expert backbones, whose features each task mixes by a learned gate of its own.

    With the experts f_e and the gate's weights W_t, task t reads Σ_e softmax(W_t x)_e f_e(x).
    The gates read x itself where it is a row of numbers. For any other input they read the experts' mean features.
    """

    def __init__(self, experts: list[nn.Module], dropout: float = 0.0) -> None:
        """
        Args:
            experts: Backbones with features of one size.
            dropout: The chance that a gate leaves an expert out, in training.
        """
        super().__init__()
        self.experts = nn.ModuleList(experts)
        self._dropout = dropout

    def prepare(self, tasks: int, reads_maps: bool, inputs: Inputs, task: Tensor | None) -> None:
        self._maps = reads_maps
        for expert in self.experts:
            prepare_backbone(expert, tasks, reads_maps, inputs, task)
        width = self._gate_inputs(inputs, self._expert_features(inputs, task)).shape[1]
        self.gates = nn.Parameter(torch.randn(tasks, len(self.experts), width) / (3 * width) ** 0.5)
        self.gate_biases = nn.Parameter(torch.zeros(tasks * len(self.experts)))  # flat, so it has no decay

    def forward(self, inputs: Inputs, task: Tensor | None) -> Tensor | Mixture:
        """Return each example's features for its own task, or without `task`, a `Mixture` for all tasks."""
        features = self._expert_features(inputs, task)
        gate_inputs = self._gate_inputs(inputs, features)
        biases = self.gate_biases.view(self.gates.shape[:2])
        if task is None:
            logits = torch.einsum("bx,tex->bte", gate_inputs, self.gates) + biases
            return Mixture(features, self._softmax_with_dropout(logits))
        products = self.gates.index_select(0, task) @ gate_inputs[:, :, None]
        logits = products[:, :, 0] + biases.index_select(0, task)
        gates = self._softmax_with_dropout(logits)
        return Mixture(features, gates[:, None]).mixed(gates)

    def _expert_features(self, inputs: Inputs, task: Tensor | None) -> Tensor:
        """Run all experts, and stack their features to the shape (batch, experts, ..., features)."""
        features = [run_backbone(expert, inputs, task) for expert in self.experts]
        if self._maps:
            return torch.stack([raw.permute(0, 2, 3, 1) for raw in features], dim=1)
        return torch.stack([flat_features(raw) for raw in features], dim=1)

    def _gate_inputs(self, inputs: Inputs, features: Tensor) -> Tensor:
        if isinstance(inputs, Tensor) and inputs.ndim == 2 and inputs.is_floating_point():
            return inputs
        return features.flatten(1, -2).mean(dim=1)

    def _softmax_with_dropout(self, logits: Tensor) -> Tensor:
        if self.training and self._dropout:
            is_dropped = torch.rand_like(logits) < self._dropout
            logits = logits - 1e4 * is_dropped
        return logits.softmax(dim=-1)
