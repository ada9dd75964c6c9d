"""Decoding images, the same way for training and for prediction."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np
import torch
from PIL import Image, ImageOps, UnidentifiedImageError
from torch import Tensor

from mtg.data.images.store import Folder
from mtg.data.preprocessor import Preprocessor
from mtg.errors import InputError

MIN_SIZE, MAX_SIZE = 8, 4096
MAX_PIXELS = 150_000_000

_THREADS = min(8, os.cpu_count() or 1)  # each holds one image at its full size

Opener: TypeAlias = Callable[[str], IO[bytes]]


@dataclass(frozen=True)
class PicturePreprocessor(Preprocessor):
    """Reads image files, and the images below folders in sorted order, as uint8 (n, size, size, 3)."""

    size: int

    def batches(self, inputs: Sequence[Path], batch_size: int) -> Iterator[tuple[list[str], Tensor]]:
        names = [str(file) for path in inputs for file in _files(Path(path))]
        for start in range(0, len(names), batch_size):
            batch = names[start : start + batch_size]
            yield batch, torch.from_numpy(decode(batch, lambda name: Path(name).open("rb"), self.size))  # noqa: SIM115


def check_size(size: int) -> None:
    if not MIN_SIZE <= size <= MAX_SIZE:
        raise InputError(f"data.size must be from {MIN_SIZE} to {MAX_SIZE:,} pixels, found {size}.")


def decode(names: Sequence[str], opener: Opener, size: int, where: str = "") -> np.ndarray:
    """Upright RGB on white, resized bilinearly to a square: uint8 of shape (n, size, size, 3)."""
    # Pillow warns of odd metadata, and of sizes that are within the limit here.
    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(_THREADS) as pool:
        return np.stack(list(pool.map(partial(_decode_one, opener=opener, size=size, where=where), names)))


def _decode_one(name: str, opener: Opener, size: int, where: str) -> np.ndarray:
    try:
        with opener(name) as file, Image.open(file, formats=("JPEG", "PNG", "WEBP")) as image:
            if image.width * image.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            least = max(4 * size, 256)
            image.draft(None, (least, least))  # a large JPEG decodes faster at a fraction of its size
            ImageOps.exif_transpose(image, in_place=True)
            return np.asarray(_rgb(image).resize((size, size), Image.Resampling.BILINEAR))
    except Image.DecompressionBombError:
        raise InputError(f"The image {where}{name} has over {MAX_PIXELS:,} pixels. Scale it down.") from None
    except Exception as error:  # a damaged file can fail in any of the decoders' ways
        cause = "it is not a JPEG, PNG or WebP file" if isinstance(error, UnidentifiedImageError) else error
        raise InputError(f"The image {where}{name} cannot be read: {cause}. Replace or remove it.") from None


def _rgb(image: Image.Image) -> Image.Image:
    if image.mode.startswith("I"):  # 16-bit grey, which `convert` would clip
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image if image.mode == "RGB" else image.convert("RGB")


def _files(path: Path) -> list[Path]:
    if not path.exists():
        raise InputError(f"{path} does not exist. Give image files or folders.")
    if not path.is_dir():
        return [path]
    names = Folder(path).names
    if not names:
        raise InputError(f"{path} holds no JPEG, PNG or WebP file. Check the path.")
    return [path / name for name in names]
