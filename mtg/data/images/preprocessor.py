"""New images for a model that was trained on images."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtg.data.batch import Inputs
from mtg.data.folders.preprocessor import FolderPreprocessor, FolderReader
from mtg.data.folders.store import FileType, Opener
from mtg.data.images.decoding import IMAGES, Decoder, report
from mtg.data.images.depth import SIXTEEN_BITS, describe
from mtg.data.images.resizing import Resize
from mtg.data.preprocessor import Reader
from mtg.data.raw import RawInputs
from mtg.data.request import Request
from mtg.errors import InputError, listed

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PicturePreprocessor(FolderPreprocessor):
    """Reads image files, and the images in folders and zip files in sorted order, as uint8 (n, height, width, 3).

    >>> from PIL import Image
    >>> Image.new("RGB", (20, 10)).save("face.png")
    >>> next(PicturePreprocessor(8).batches([Path("face.png")], 1))[1].shape
    torch.Size([1, 8, 8, 3])

    Args:
        size: The side of the square that images are resized to, or their height and width.
        pixel_range: The values that become black and white, in images of more than 8 bits.
        reading: How training read its label table.
        file_column: The column of that table that named the images.
        bands: The bands that become red, green and blue, counted from 1.
        interpolation: The filter of Pillow that resizes them.
        is_deep: Whether training had images of over 8 bits, if that is known.
    """

    size: int | list[int]
    pixel_range: list[float] = field(default_factory=lambda: list(SIXTEEN_BITS))
    reading: dict[str, Any] = field(default_factory=dict)
    file_column: str | None = None
    bands: list[int] | None = field(default=None, kw_only=True)
    interpolation: str = field(default="bilinear", kw_only=True)
    is_deep: bool | None = field(default=None, kw_only=True)

    @property
    def file_type(self) -> FileType:
        return IMAGES

    def reader_for(self, request: Request) -> Reader:
        return ImageReader(self, request)

    def _raw_inputs(self, example: Inputs) -> RawInputs:
        if self._has_deep_images or self.bands:
            fault = (
                "data.bands chose this run's bands" if self.bands else "this run's images have over 8 bits"
            )
            raise InputError(f"A raw export takes RGB images as uint8, and {fault}. Export without --raw.")
        resize = Resize((example.shape[2], example.shape[3]), self.interpolation)
        about = {
            "input": "upright RGB images as uint8, on white if transparent, of any shape (batch, height, width, 3)"
        }
        return RawInputs(torch.zeros(2, 23, 29, 3, dtype=torch.uint8), resize, free_axes=(1, 2), about=about)

    @property
    def _suits_format_1(self) -> bool:
        return False

    def _metadata(self) -> dict[str, Any]:
        ranges = {"pixel_range": [0, 255], "pixel_range_over_8_bits": self.pixel_range}
        return {"antialias": True} | ({} if self._has_deep_images else ranges)

    @property
    def _has_deep_images(self) -> bool:
        """It says whether training had images of over 8 bits. An earlier release shows that only by its range."""
        return tuple(self.pixel_range) != SIXTEEN_BITS if self.is_deep is None else self.is_deep

    def images_in(self, path: Path) -> dict[str, tuple[Opener, str]]:
        """For each image's name in the predictions, what opens it and its name there."""
        return self._files_in(path)

    def decoded(
        self, names: list[str], opener: Opener, batch_size: int
    ) -> Iterator[tuple[list[str], Tensor]]:
        low, high = self.pixel_range
        decoder = Decoder(
            opener,
            self.size if isinstance(self.size, int) else (self.size[0], self.size[1]),
            (low, high),
            bands=self.bands,
            interpolation=self.interpolation,
        )
        for start in range(0, len(names), batch_size):
            images = decoder.decode(names[start : start + batch_size])
            if not decoder.faults:  # after one, the rest are only checked
                yield names[start : start + batch_size], torch.from_numpy(images)
        decoder.finish()
        report(decoder.notes())
        scale = describe((low, high))
        if beyond := sorted(
            name for name, (least, most) in decoder.extremes.items() if least < low or most > high
        ):
            log.warning(
                "The model takes %s, so some images (%d) are clipped: %s", scale, len(beyond), listed(beyond)
            )
        elif (
            decoder.extremes
            and (peak := max(most for _, most in decoder.extremes.values())) < low + (high - low) / 16
        ):
            log.warning("The model takes %s. Images that reach only %g are nearly black to it.", scale, peak)


class ImageReader(FolderReader):
    def _check_array(self, array: np.ndarray | Tensor) -> None:
        super()._check_array(array)
        if (
            array.ndim
            and len(array)
            and "uint8" not in str(array.dtype)
            and (peak := array[:8].max().item()) > 2
        ):
            log.warning("Images that are not uint8 are taken to lie in [0, 1], and these reach %g.", peak)
