"""Random variations of a batch of images."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mtg.errors import InputError


@dataclass(frozen=True)
class Augmentation:
    """How each training image is varied, afresh at every step. The default changes nothing.

    >>> Augmentation(flip=True).apply(torch.rand(4, 3, 8, 8)).shape
    torch.Size([4, 3, 8, 8])

    Args:
        flip: Mirror half of the images, left to right.
        shift: Move by up to this many pixels along each axis, repeating the edge.
        brightness: Scale the values by up to this share, up or down.
        contrast: Scale the distance from the image's mean by up to this share, up or down.
    """

    flip: bool = False
    shift: int = 0
    brightness: float = 0.0
    contrast: float = 0.0

    def __post_init__(self) -> None:
        if self.shift < 0:
            raise InputError(f"data.augmentation.shift must be at least 0, found {self.shift}.")
        for name, share in (("brightness", self.brightness), ("contrast", self.contrast)):
            if not 0 <= share <= 1:
                raise InputError(f"data.augmentation.{name} must be from 0 to 1, found {share}.")

    def check_fits(self, size: int) -> None:
        if self.shift >= size:
            raise InputError(f"data.augmentation.shift must be below data.size, {size}, found {self.shift}.")

    def apply(self, pictures: Tensor) -> Tensor:
        """Vary floats in [0, 1] of shape (batch, channels, height, width), channels-last in memory."""
        if self.flip or self.shift:
            pictures = self._moved(pictures)
        if self.brightness or self.contrast:
            pictures = self._lit(pictures)
        return pictures

    def _moved(self, images: Tensor) -> Tensor:
        count, channels, height, width = images.shape
        device = images.device
        offsets = torch.randint(-self.shift, self.shift + 1, (2, count, 1), device=device)
        lines = images.permute(0, 2, 3, 1).reshape(count * height, width * channels)
        if self.shift:
            rows = (torch.arange(height, device=device) + offsets[0]).clamp_(0, height - 1)
            lines = lines.index_select(
                0, (rows + height * torch.arange(count, device=device)[:, None]).flatten()
            )
        columns = (torch.arange(width, device=device) + offsets[1]).clamp_(0, width - 1)
        if self.flip:
            columns = torch.where(torch.rand(count, 1, device=device) < 0.5, columns.flip(1), columns)
        # All lines of an image share one index, which keeps it small.
        index = (channels * columns[..., None] + torch.arange(channels, device=device)).view(count, 1, -1)
        moved = lines.view(count, height, -1).gather(2, index.expand(-1, height, -1))
        return moved.view(count, height, width, channels).permute(0, 3, 1, 2)

    def _lit(self, images: Tensor) -> Tensor:
        draws = torch.rand(2, len(images), 1, 1, 1, device=images.device) * 2 - 1
        brightness, contrast = 1 + self.brightness * draws[0], 1 + self.contrast * draws[1]
        offset = brightness * (1 - contrast) * images.mean((1, 2, 3), keepdim=True)
        return (images * (brightness * contrast)).add_(offset).clamp_(0, 1)
