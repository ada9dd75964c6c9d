"""An ensemble of backbones that acts as one backbone."""

import torch
from torch import Tensor, nn

from mtg.data.batch import Inputs
from mtg.layouts.features import TaskAware, flat_features, prepare_backbone, run_backbone


class SideBySide(TaskAware):
    """Runs several backbones on the same inputs, and concatenates their features.

    A head that concatenates the members' head weights, divided by their number, averages the members' outputs.
    """

    _can_add_tasks = True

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

    def prepare(self, tasks: int, reads_maps: bool, inputs: Inputs, task: Tensor | None) -> None:
        for stem, backbone in zip(self.stems, self.backbones, strict=True):
            prepare_backbone(backbone, tasks, reads_maps, stem(inputs), task)

    def forward(self, inputs: Inputs, task: Tensor | None = None) -> Tensor:
        pairs = zip(self.stems, self.backbones, strict=True)
        features = [run_backbone(backbone, stem(inputs), task) for stem, backbone in pairs]
        if not self._maps:
            features = [flat_features(raw) for raw in features]
        return torch.cat(features, dim=1)
