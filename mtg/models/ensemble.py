"""Several backbones as one."""

import torch
from torch import Tensor, nn

from mtg.data.batch import Inputs
from mtg.layouts.features import flat_features


class SideBySide(nn.Module):
    """Joins its members' features. A head of their heads' weights, divided by their number, averages them."""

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
        self.backbones, self.stems = (
            nn.ModuleList(backbones),
            nn.ModuleList(stems or [nn.Identity()] * len(backbones)),
        )
        self._maps = maps

    def forward(self, inputs: Inputs) -> Tensor:
        features = [backbone(stem(inputs)) for stem, backbone in zip(self.stems, self.backbones, strict=True)]
        return torch.cat(features if self._maps else list(map(flat_features, features)), dim=1)
