"""A U-Net (Ronneberger et al. 2015), and its decoder for other encoders."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from mtg.models.layers import check_at_least, conv_norm


class UNet(nn.Module):
    """A U-Net, which gives a feature map of the image's size. The sides need not be multiples of anything.

    >>> UNet(width=4)(torch.zeros(2, 3, 30, 45)).shape
    torch.Size([2, 4, 30, 45])
    """

    def __init__(self, width: int = 16, levels: int = 4, convolutions: int = 2) -> None:
        """
        Args:
            width: Channels at the image's own size. They double at each level below it.
            levels: Sizes that the network works at, each with half the sides of the one before.
            convolutions: Convolutions at each level, on the way down and again on the way up.
        """
        super().__init__()
        check_at_least(1, width=width, convolutions=convolutions)
        check_at_least(2, levels=levels)
        self.stages = nn.ModuleList(
            _stage(width * 2**level, convolutions, stride=2 if level else 1) for level in range(levels)
        )
        self.decoder = UNetDecoder(width, levels - 1, convolutions)

    def forward(self, images: Tensor) -> Tensor:
        maps = [images - 0.5]
        for stage in self.stages:
            maps.append(stage(maps[-1]))
        return self.decoder(maps[1:])


class UNetDecoder(nn.Module):
    """A U-Net's decoder, which turns an encoder's feature maps, from fine to coarse, into one map.

    Each step upsamples the coarsest map and concatenates the next finer one. Of maps with one size it reads the
    last. Once they run out, a step doubles the sides.

    >>> UNetDecoder(width=4, steps=2)([torch.zeros(2, 8, 6, 10), torch.zeros(2, 16, 3, 5)]).shape
    torch.Size([2, 4, 12, 20])
    """

    def __init__(self, width: int = 32, steps: int = 3, convolutions: int = 2) -> None:
        """
        Args:
            width: Channels after the last step. Each step halves them.
            steps: How often the map is enlarged. The heads' outputs are resized the rest of the way.
            convolutions: Convolutions in each step.
        """
        super().__init__()
        check_at_least(1, width=width, steps=steps, convolutions=convolutions)
        self.stages = nn.ModuleList(_stage(width * 2**step, convolutions) for step in reversed(range(steps)))

    def forward(self, maps: Sequence[Tensor]) -> Tensor:
        by_size = {tuple(features.shape[2:]): features for features in maps}
        *skips, features = by_size.values()
        for stage in self.stages:
            if skips:
                skip = skips.pop()
                features = torch.cat([functional.interpolate(features, skip.shape[2:]), skip], dim=1)
            else:
                features = functional.interpolate(features, scale_factor=2)
            features = stage(features)
        return features


def _stage(width: int, convolutions: int, stride: int = 1) -> nn.Sequential:
    """Build a sequence of convolutions with batch norm and ReLU. Only the first has the stride."""
    layers = []
    for index in range(convolutions):
        layers.extend(conv_norm(width, stride=stride if index == 0 else 1))
        layers.append(nn.ReLU(inplace=True))
    return nn.Sequential(*layers)
