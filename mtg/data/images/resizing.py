"""Pillow's resizing as a torch module, for exports that take images of any size."""

import torch
from torch import Tensor, nn

from mtg.errors import InputError


def _triangle(distances: Tensor) -> Tensor:
    return (1 - distances).clamp(min=0)


def _cubic(distances: Tensor) -> Tensor:
    """This is Keys' kernel with a = −0.5."""
    near = (1.5 * distances - 2.5) * distances * distances + 1
    far = -0.5 * (((distances - 5) * distances + 8) * distances - 4)
    return near.where(distances < 1, far) * (distances < 2)


_KERNELS = {"bilinear": _triangle, "bicubic": _cubic}


class Resize(nn.Module):
    """Turns uint8 of shape (batch, height, width, 3) into a model's input.

    As in Pillow, the kernel widens when an image shrinks, and each pass is rounded. A value may still differ by 1.
    """

    def __init__(self, size: tuple[int, int], interpolation: str) -> None:
        super().__init__()
        if interpolation not in _KERNELS:
            raise InputError(f"An export cannot hold {interpolation} resizing. Export without --raw.")
        self._size = size
        self._kernel = _KERNELS[interpolation]

    def forward(self, images: Tensor) -> Tensor:
        pixels = images.permute(0, 3, 1, 2).float()
        for side in reversed(self._size):
            resized = pixels @ self._weights(pixels.shape[-1], side)
            pixels = (resized + 0.5).floor().clamp(0, 255).transpose(2, 3)
        return pixels / 255

    def _weights(self, old: int, new: int) -> Tensor:
        """Give each old pixel's part in each new one."""
        old_centres = torch.arange(old).float() + 0.5
        scale = (
            old_centres.amax(dim=0) + 0.5
        ) / new  # from a tensor, so that the size stays free in an export
        new_centres = (torch.arange(new).float() + 0.5) * scale
        weights = self._kernel((old_centres[:, None] - new_centres).abs() / scale.clamp(min=1))
        return weights / weights.sum(dim=0)
