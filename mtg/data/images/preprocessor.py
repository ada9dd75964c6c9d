"""New images for a model that was trained on images."""

import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mtg.data.images.decoding import Decoder, Opener
from mtg.data.images.depth import SIXTEEN_BITS, describe
from mtg.data.images.store import Store, is_store, open_store, skipped_files
from mtg.data.preprocessor import Preprocessor
from mtg.errors import InputError, listed

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PicturePreprocessor(Preprocessor):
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
    """

    size: int | list[int]
    pixel_range: list[float] = field(default_factory=lambda: list(SIXTEEN_BITS))
    reading: dict[str, Any] = field(default_factory=dict)
    file_column: str | None = None

    def batches(self, inputs: Sequence[Path], batch_size: int) -> Iterator[tuple[list[str], Tensor]]:
        sources: dict[str, tuple[Opener, str]] = {}
        names: list[str] = []
        for path in map(Path, inputs):
            found = self.images_in(path)
            sources |= found
            names += found
        yield from self.decoded(names, lambda name: sources[name][0](sources[name][1]), batch_size)

    def images_in(self, path: Path) -> dict[str, tuple[Opener, str]]:
        """For each image's name in the predictions, what opens it and its name there."""
        if not path.exists():
            raise InputError(f"{path} does not exist. Give image files, folders or zip files.")
        if not is_store(path):
            return {str(path): (lambda name: Path(name).open("rb"), str(path))}
        store, names = self._listed(path)
        return {str(path / name.replace("/", os.sep).lstrip(os.sep)): (store.open, name) for name in names}

    def _listed(self, path: Path) -> tuple[Store, list[str]]:
        store = open_store(path)
        if store.others:
            log.warning("%s", skipped_files(store))
        return store, store.names

    def decoded(
        self, names: list[str], opener: Opener, batch_size: int
    ) -> Iterator[tuple[list[str], Tensor]]:
        """Like `batches`, for images that `opener` gives by name."""
        low, high = self.pixel_range
        decoder = Decoder(
            opener, self.size if isinstance(self.size, int) else (self.size[0], self.size[1]), (low, high)
        )
        for start in range(0, len(names), batch_size):
            images = decoder.decode(names[start : start + batch_size])
            if not decoder.faults:  # after one, the rest are only checked
                yield names[start : start + batch_size], torch.from_numpy(images)
        decoder.finish()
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
