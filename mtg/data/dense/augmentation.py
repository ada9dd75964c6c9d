"""Random variations that move an image and its maps together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor
from torch.nn import functional

from mtg.data.batch import Batch
from mtg.data.images.augmentation import Augmentation
from mtg.errors import InputError
from mtg.tasks.per_pixel import PerPixelKind
from mtg.tasks.task import Task


@dataclass(frozen=True)
class MapAugmentation(Augmentation):
    """How each training image is varied together with its maps. The default changes nothing.

    >>> images, depth = torch.rand(2, 3, 8, 12), torch.full((2, 8, 12, 1), 3.0)
    >>> batch = MapAugmentation(zoom=1.5).apply_to_batch(Batch(images, (depth,)), [Task("depth", "depth")])
    >>> 2 <= float(batch.targets[0].min()) <= 3
    True

    Args:
        flip: Mirror half of the images, left to right. That negates a normal's x.
        shift: Move by up to this many pixels along each axis. Pixels that come into view have no label.
        brightness: Scale the image's values by up to this share, up or down.
        contrast: Scale the distance from the image's mean by up to this share, up or down.
        zoom: Enlarge a random part of the image by a factor from 1 to this. That divides a depth.
    """

    zoom: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1 <= self.zoom < math.inf:
            raise InputError(f"data.augmentation.zoom must be at least 1, found {self.zoom}.")

    def apply_to_batch(self, batch: Batch, tasks: Sequence[Task]) -> Batch:
        """Vary images of shape (batch, channels, height, width) and each task's standardised labels."""
        images, targets = batch.inputs, cast(tuple[Tensor, ...], batch.targets)
        if self.flip or self.shift or self.zoom > 1:
            view = _RandomView(self, images)
            images = view.of_images(images)
            targets = tuple(view.of_labels(task, labels) for task, labels in zip(tasks, targets, strict=True))
        return Batch(self._lit(images) if self.brightness or self.contrast else images, targets)


class _RandomView:
    """For each image, where every pixel of its variation comes from."""

    def __init__(self, settings: MapAugmentation, images: Tensor) -> None:
        count, _, height, width = images.shape
        device, self._settings = images.device, settings
        draws = torch.rand(4, count, 1, device=device)
        shifts = torch.randint(-settings.shift, settings.shift + 1, (2, count, 1), device=device)
        self._zoom, self._flipped = 1 + (settings.zoom - 1) * draws[0], (draws[1] < 0.5) & settings.flip
        # In pixels, with the first one's centre at 0.5.
        rows, columns = (
            (torch.arange(side, device=device) + 0.5) / self._zoom
            + place * side * (1 - 1 / self._zoom)
            + shift
            for side, place, shift in zip((height, width), draws[2:], shifts, strict=True)
        )
        self._rows, self._columns = rows[:, :, None], columns.flip(1).where(self._flipped, columns)[:, None]
        row, column = self._rows.floor().long(), self._columns.floor().long()
        near_row, near_column = row.clamp(0, height - 1), column.clamp(0, width - 1)
        self._inside = ((row == near_row) & (column == near_column))[..., None]
        image = torch.arange(count, device=device)[:, None, None]
        self._nearest = ((image * height + near_row) * width + near_column).flatten()

    def of_images(self, images: Tensor) -> Tensor:
        if self._settings.zoom == 1:
            return self._moved(images.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)
        height, width = images.shape[2:]
        grid = (
            torch.stack(torch.broadcast_tensors(self._columns / width, self._rows / height), dim=-1) * 2 - 1
        )
        zoomed = functional.grid_sample(images, grid, padding_mode="border", align_corners=False)
        return zoomed.contiguous(memory_format=torch.channels_last)

    def of_labels(self, task: Task, labels: Tensor) -> Tensor:
        kind = task.handler
        if not isinstance(kind, PerPixelKind):
            return labels
        labels = self._moved(labels)
        if self._settings.flip and (mirrored := kind.mirrored(task, labels)) is not labels:
            labels = mirrored.where(self._flipped[..., None, None], labels)
        if self._settings.zoom > 1:
            labels = kind.zoomed(task, labels, self._zoom[..., None, None])
        return labels.where(self._inside, torch.nan) if self._settings.shift else labels

    def _moved(self, maps: Tensor) -> Tensor:
        return maps.flatten(0, 2).squeeze(1).index_select(0, self._nearest).view(maps.shape)
