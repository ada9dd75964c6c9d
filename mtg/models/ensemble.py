"""An ensemble of backbones that acts as one backbone."""

import torch
from torch import Tensor, nn

from mtg.data.batch import Inputs
from mtg.layouts.features import flat_features


class SideBySide(nn.Module):
    """Runs several backbones on the same inputs, and concatenates their features.

    A head that concatenates the members' head weights, divided by their number, averages the members' outputs.
    """

    def __init__(
        self, backbones: list[nn.Module], stems: list[nn.Module] | None = None, maps: bool = False
    ) -> None:
        """
        Args:
            backbones: The members.
            stems: A first module for each member.
            maps: Join feature maps by channel, for per-pixel tasks.
        """
        super().__init__()
        self.backbones = nn.ModuleList(backbones)
        self.stems = nn.ModuleList(stems or [nn.Identity()] * len(backbones))
        self._maps = maps

    def forward(self, inputs: Inputs) -> Tensor:
        features = [backbone(stem(inputs)) for stem, backbone in zip(self.stems, self.backbones, strict=True)]
        if not self._maps:
            features = [flat_features(raw) for raw in features]
        return torch.cat(features, dim=1)
