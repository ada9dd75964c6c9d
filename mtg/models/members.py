"""Layers that run several narrow networks, the members, as one. Each member has its own block of the features."""

import math

import torch
from torch import Tensor, nn


class MemberLinear(nn.Linear):
    """Applies each member's own linear layer to its block of the features, in one batched product."""

    def __init__(self, width: int, members: int) -> None:
        super().__init__(width, members * width)
        self.members = members

    def forward(self, input: Tensor) -> Tensor:
        by_member = input.unflatten(1, (self.members, -1)).transpose(0, 1)
        weights = self.weight.unflatten(0, (self.members, -1)).transpose(1, 2)
        outputs = torch.baddbmm(self.bias.view(self.members, 1, -1), by_member, weights)
        return outputs.transpose(0, 1).flatten(1)


class MemberFeatures(nn.Module):
    """Ends a backbone of members, and tells the model set that each block of its features is one member's.

    A linear head on all blocks gives the members' mean answer. In training, each member answers and is scored alone,
    since members that learn together make up for each other and gain nothing from their mean.

    The features are divided by √members. So they keep the length of one network's, and a penalty on the head is the
    mean of those on the members' heads.

    Attributes:
        size: The number of features that it gives, once it has run.
    """

    def __init__(self, members: int, skip: bool) -> None:
        super().__init__()
        self.members = members
        self.skip = skip
        self.size = 0

    def forward(self, features: Tensor, inputs: Tensor) -> Tensor:
        if self.skip:
            skipped = inputs.flatten(1)[:, None].expand(-1, self.members, -1)
            features = torch.cat([features.unflatten(1, (self.members, -1)), skipped], dim=2).flatten(1)
        if not self.size:
            self.size = features.shape[1]
        return features / math.sqrt(self.members)


def count_members(backbone: nn.Module, features: int) -> int:
    """Count the members whose blocks make up a backbone's features. Any other backbone counts as one."""
    ends = [layer for layer in backbone.modules() if isinstance(layer, MemberFeatures)]
    return ends[-1].members if ends and ends[-1].size == features else 1
