"""Several backbones, which each task mixes by a gate of its own."""

import torch
from torch import Tensor, nn

from mtg.data.batch import Inputs
from mtg.layouts.features import Mixture, TaskAware, flat_features


class GatedExperts(TaskAware):
    """Task t reads Σ_e softmax(W_t x)_e f_e(x).

    The gates read x itself where it is a row of numbers. For any other input they read the experts' mean features.
    """

    def __init__(self, experts: list[nn.Module], dropout: float = 0.0) -> None:
        """
        Args:
            experts: Backbones with features of one size.
            dropout: The chance that a gate leaves an expert out, in training.
        """
        super().__init__()
        self.experts, self._dropout = nn.ModuleList(experts), dropout

    def prepare(self, tasks: int, reads_maps: bool, inputs: Inputs, task: Tensor | None) -> None:
        self._maps = reads_maps
        width = self._cues(inputs, self._features(inputs)).shape[1]
        self.gates = nn.Parameter(torch.randn(tasks, len(self.experts), width) / (3 * width) ** 0.5)
        self.gate_biases = nn.Parameter(torch.zeros(tasks * len(self.experts)))  # flat, so it has no decay

    def forward(self, inputs: Inputs, task: Tensor | None) -> Tensor | Mixture:
        features = self._features(inputs)
        cues, biases = self._cues(inputs, features), self.gate_biases.view(self.gates.shape[:2])
        if task is None:
            return Mixture(features, self._softmax(torch.einsum("bx,tex->bte", cues, self.gates) + biases))
        logits = (self.gates.index_select(0, task) @ cues[:, :, None])[:, :, 0] + biases.index_select(0, task)
        gates = self._softmax(logits)
        return Mixture(features, gates[:, None]).mixed(gates)

    def _features(self, inputs: Inputs) -> Tensor:
        features = [expert(inputs) for expert in self.experts]
        return torch.stack(
            [raw.permute(0, 2, 3, 1) if self._maps else flat_features(raw) for raw in features], dim=1
        )

    def _cues(self, inputs: Inputs, features: Tensor) -> Tensor:
        if isinstance(inputs, Tensor) and inputs.ndim == 2 and inputs.is_floating_point():
            return inputs
        return features.flatten(1, -2).mean(dim=1)

    def _softmax(self, logits: Tensor) -> Tensor:
        if self.training and self._dropout:
            logits = logits - 1e4 * (torch.rand_like(logits) < self._dropout)
        return logits.softmax(dim=-1)
