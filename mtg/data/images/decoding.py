"""Decoding images, the same way for training and for prediction."""

import logging
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import IO, TypeAlias, TypeVar

import numpy as np
from PIL import ExifTags, Image, ImageFile, ImageOps, UnidentifiedImageError

from mtg.data.folders.store import FileType, Opener
from mtg.data.images.depth import FORMATS, SIXTEEN_BITS, PixelRange, deep_pixels, extremes, to_bytes
from mtg.errors import InputError, listed

log = logging.getLogger(__name__)

WEB_SUFFIXES = (".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".webp")
IMAGES = FileType(
    (*WEB_SUFFIXES, ".tif", ".tiff", ".bmp", ".gif", ".pgm", ".ppm"),
    "image",
    "JPEG, PNG, WebP, TIFF, BMP, GIF, PGM or PPM",
)
MIN_SIZE, MAX_SIZE = 8, 4096
MAX_PIXELS = 150_000_000

_THREADS = min(8, os.cpu_count() or 1)  # each holds one image at its full size
_MOST_EXPLAINED, _MOST_NAMED = 10, 200

Size: TypeAlias = int | tuple[int, int]  # a square's side, or the height and the width
Result = TypeVar("Result")


def check_size(size: int) -> None:
    if not MIN_SIZE <= size <= MAX_SIZE:
        raise InputError(f"data.size must be from {MIN_SIZE} to {MAX_SIZE:,} pixels, found {size}.")


def sides(size: Size) -> tuple[int, int]:
    return (size, size) if isinstance(size, int) else size


def upright_size(opener: Opener, name: str) -> tuple[int, int]:
    """An image's own height and width, as `Decoder` turns it."""
    with opener(name) as file:
        if is_array(name):
            return _array_image(file).size[::-1]
        with warnings.catch_warnings(action="ignore"), Image.open(file, formats=FORMATS) as image:
            # Pillow already reports a TIFF's size as turned.
            is_turned = image.format != "TIFF" and image.getexif().get(ExifTags.Base.Orientation) in (
                5,
                6,
                7,
                8,
            )
            return image.size if is_turned else image.size[::-1]


def is_array(name: str) -> bool:
    return name.lower().endswith(".npy")


class Decoder:
    """Decodes images a batch at a time. It goes on past bad files, so that `finish` can name them all."""

    def __init__(
        self, opener: Opener, size: Size, pixel_range: PixelRange = SIXTEEN_BITS, where: str = ""
    ) -> None:
        self._opener, self._size, self._range, self._where = opener, sides(size), pixel_range, where
        self.faults: dict[str, str] = {}
        self.extremes: dict[str, tuple[float, float]] = {}  # of each image with over 8 bits
        self._several_frames: list[str] = []

    def decode(self, names: Sequence[str]) -> np.ndarray:
        """Upright RGB on white, resized bilinearly: uint8 of shape (n, height, width, 3)."""
        return np.stack(in_threads(self._decode_one, names))

    def measure(self, names: Sequence[str]) -> None:
        """Fill in `extremes` alone, which takes only the header of an 8-bit image."""
        in_threads(self._measure_one, names)

    def finish(self) -> None:
        faults = sorted(self.faults.items())
        lines = [f"The image {self._where}{name} {fault}." for name, fault in faults[:_MOST_EXPLAINED]]
        if len(faults) == 1:
            raise InputError(f"{lines[0]} Replace or remove it.")
        if others := [name for name, _ in faults[_MOST_EXPLAINED:_MOST_NAMED]]:
            lines.append(f"Also: {', '.join(others)}{' and more' if len(faults) > _MOST_NAMED else ''}.")
        if faults:
            raise InputError("\n- ".join([f"Replace or remove {len(faults):,} images:", *lines]))
        if several := sorted(self._several_frames):
            log.warning(
                "Only the first page or frame is read of some images (%d): %s", len(several), listed(several)
            )

    def _decode_one(self, name: str) -> np.ndarray:
        with self._noting_faults(name):
            image = self._array(name) if is_array(name) else self._upright(name)
            return np.asarray(image.resize(self._size[::-1], Image.Resampling.BILINEAR))
        return np.zeros((*self._size, 3), np.uint8)

    def _array(self, name: str) -> Image.Image:
        with self._opener(name) as file:
            return _rgb(_array_image(file))

    def _upright(self, name: str) -> Image.Image:
        with self._opened(name) as (file, opened):
            if opened.format != "MPO" and getattr(opened, "is_animated", False):  # an MPO is a camera's JPEG
                self._several_frames.append(name)
            least = max(4 * max(self._size), 256)
            opened.draft(None, (least, least))  # a large JPEG decodes faster at a fraction of its size
            image: Image.Image = opened
            if (pixels := deep_pixels(opened, file)) is not None:
                self.extremes[name] = extremes(pixels)
                image = Image.fromarray(to_bytes(pixels, self._range))
                image.info["exif"] = opened.getexif().tobytes() if opened.format == "PNG" else b""
                if opened.mode == "RGBA":
                    image.putalpha(opened.getchannel("A"))
            ImageOps.exif_transpose(image, in_place=True)
            return _rgb(image)

    def _measure_one(self, name: str) -> None:
        with self._noting_faults(name), self._opened(name) as (file, image):
            if (pixels := deep_pixels(image, file)) is not None:
                self.extremes[name] = extremes(pixels)

    @contextmanager
    def _opened(self, name: str) -> Iterator[tuple[IO[bytes], ImageFile.ImageFile]]:
        with self._opener(name) as file, Image.open(file, formats=FORMATS) as image:
            if image.width * image.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            yield file, image

    @contextmanager
    def _noting_faults(self, name: str) -> Iterator[None]:
        try:
            yield
        except Image.DecompressionBombError:
            self.faults[name] = f"has over {MAX_PIXELS:,} pixels"
        except UnidentifiedImageError:
            self.faults[name] = f"cannot be read: it is not a {IMAGES.formats} file"
        except Exception as error:  # a damaged file can fail in any of the decoders' ways
            self.faults[name] = f"cannot be read: {error}"


def in_threads(function: Callable[[str], Result], names: Sequence[str]) -> list[Result]:
    # Pillow warns of odd metadata, and of sizes that are within the limit here.
    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(_THREADS) as pool:
        return list(pool.map(function, names))


def _array_image(file: IO[bytes]) -> Image.Image:
    pixels = np.load(file)
    pixels = pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
    if pixels.ndim < 2 or pixels.shape[2:] not in ((), (3,)):
        raise ValueError(f"its shape is {pixels.shape}, not (height, width) or (height, width, 3)")
    if pixels.dtype != np.uint8:
        if not (pixels.min() >= 0 and pixels.max() <= 1):
            raise ValueError(
                f"it holds {pixels.dtype} from {pixels.min():g} to {pixels.max():g}, not uint8 or values from 0 to 1"
            )
        pixels = np.rint(pixels * 255.0).astype(np.uint8)
    return Image.fromarray(pixels)


def _rgb(image: Image.Image) -> Image.Image:
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image if image.mode == "RGB" else image.convert("RGB")
