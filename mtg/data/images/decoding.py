"""Decoding images, the same way for training and for prediction."""

import logging
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from math import inf
from typing import IO, TypeAlias, TypeVar

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from mtg.data.folders.store import FileType, Opener
from mtg.data.images import rasters
from mtg.data.images.depth import SIXTEEN_BITS, PixelRange, describe, extremes, to_bytes
from mtg.errors import InputError, listed

log = logging.getLogger(__name__)

WEB_SUFFIXES = (".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".webp")
IMAGES = FileType(
    (*WEB_SUFFIXES, ".tif", ".tiff", ".bmp", ".gif", ".pgm", ".ppm"),
    "image",
    "JPEG, PNG, WebP, TIFF, BMP, GIF, PGM or PPM",
)
MIN_SIZE, MAX_SIZE = 8, 4096

_THREADS = min(8, os.cpu_count() or 1)  # each holds one image at its full size
_MOST_EXPLAINED, _MOST_NAMED = 10, 200

Size: TypeAlias = int | tuple[int, int]  # a square's side, or the height and the width
Bands: TypeAlias = Sequence[int] | None  # counted from 1
Note: TypeAlias = tuple[int, str]  # a level of logging, and what to say
Result = TypeVar("Result")


def check_size(size: int) -> None:
    if not MIN_SIZE <= size <= MAX_SIZE:
        raise InputError(f"data.size must be from {MIN_SIZE} to {MAX_SIZE:,} pixels, found {size}.")


def bands_of(setting: int | str | Sequence[int] | None) -> list[int] | None:
    if setting is None:
        return None
    bands = [
        str(band).strip()
        for band in (setting if isinstance(setting, list | tuple) else str(setting).split(","))
    ]
    if not (1 <= len(bands) <= 3 and all(band.isdecimal() and int(band) >= 1 for band in bands)):
        raise InputError(
            f"data.bands must be one to three bands, counted from 1, as in 4,1,2. Found {setting}."
        )
    return list(map(int, bands))


def check_range(pixel_range: Sequence[float] | None) -> None:
    if pixel_range is not None and not (
        len(pixel_range) == 2 and -inf < pixel_range[0] < pixel_range[1] < inf
    ):
        raise InputError(f"data.pixel_range must be [black, white], in rising order. Found {pixel_range}.")


def sides(size: Size) -> tuple[int, int]:
    return (size, size) if isinstance(size, int) else size


def header_of(opener: Opener, name: str) -> rasters.Header:
    with warnings.catch_warnings(action="ignore"), opener(name) as file:
        return rasters.read_header(file)


class Decoder:
    """Decodes images a batch at a time. It goes on past bad files, so that `finish` can name them all."""

    def __init__(
        self,
        opener: Opener,
        size: Size,
        pixel_range: PixelRange = SIXTEEN_BITS,
        where: str = "",
        bands: Bands = None,
        interpolation: str = "bilinear",
    ) -> None:
        self._opener, self._size, self._range, self._where = opener, sides(size), pixel_range, where
        self._bands = bands
        self._resampling = Image.Resampling[interpolation.upper()]
        self.faults: dict[str, str] = {}
        self.extremes: dict[str, tuple[float, float]] = {}  # of each image with over 8 bits
        self._doubts: dict[str, list[str]] = defaultdict(list)  # a warning, and the images that it is about

    def decode(self, names: Sequence[str]) -> np.ndarray:
        """Upright RGB on white, resized: uint8 of shape (n, height, width, 3)."""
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

    def notes(self) -> list[Note]:
        return [
            (logging.WARNING, f"{doubt} ({len(names):,}): {listed(sorted(names))}")
            for doubt, names in sorted(self._doubts.items())
        ]

    def flattening(self) -> list[Note]:
        """A warning, if the scale leaves most images with only a few shades."""
        spans = [high - low for low, high in self.extremes.values() if high > low]
        if not spans or np.median(spans) >= (self._range[1] - self._range[0]) / 32:
            return []
        widest = max(self.extremes, key=lambda name: np.ptp(self.extremes[name]))
        low, high = np.median(list(self.extremes.values()), axis=0)
        return [
            (
                logging.WARNING,
                f"The scale of {describe(self._range)} flattens most images, which hold about {low:g} to {high:g}. "
                f"The widest is {widest}. Give the values of black and white with --data.pixel_range.",
            )
        ]

    def _decode_one(self, name: str) -> np.ndarray:
        with self._noting_faults(name), self._opener(name) as file:
            image = _rgb(self._upright(name, file))
            return np.asarray(image.resize(self._size[::-1], self._resampling))
        return np.zeros((*self._size, 3), np.uint8)

    def _upright(self, name: str, file: IO[bytes]) -> Image.Image:
        if rasters.is_tiff(file):
            return self._of_raster(name, rasters.read_raster(file))
        if rasters.is_array(file):
            return self._of_raster(name, self._array(file))
        with rasters.opened(file) as image:
            if self._bands or rasters.has_deep_values(image):
                return self._of_raster(name, rasters.raster_of(image, file))
            self._note_pages(name, rasters.pages_of(image))
            least = max(4 * max(self._size), 256)
            image.draft(None, (least, least))  # a large JPEG decodes faster at a fraction of its size
            ImageOps.exif_transpose(image, in_place=True)
            if image.mode == "RGBA":
                self._note_alpha(name, np.asarray(image.getchannel("A")))
            return image

    def _of_raster(self, name: str, raster: rasters.Raster) -> Image.Image:
        self._note_pages(name, raster.pages)
        raster = raster.in_colours()
        chosen = self._chosen(name, raster)
        pixels = raster.values[..., chosen]
        if raster.is_deep:
            pixels = np.where(self._measured(name, raster, chosen), to_bytes(pixels, self._range), 0)
        pixels = pixels * np.uint8(255) if pixels.dtype == bool else pixels
        pixels = (
            pixels.repeat(3, axis=2)
            if len(chosen) == 1
            else np.pad(pixels, ((0, 0), (0, 0), (0, 3 - len(chosen))))
        )
        if raster.has_alpha and not self._bands:
            alpha = raster.values[..., -1:]
            full = np.iinfo(alpha.dtype).max if alpha.dtype.kind in "iu" else 1
            pixels = np.dstack([pixels, np.rint((alpha / full).clip(0, 1) * 255).astype(np.uint8)])
            self._note_alpha(name, pixels[..., -1])
        return Image.fromarray(np.ascontiguousarray(rasters.turned(pixels, raster.orientation)))

    def _array(self, file: IO[bytes]) -> rasters.Raster:
        pixels = rasters.read_raster(file).values
        if pixels.shape[2] not in (1, 3) and not self._bands:
            raise ValueError(f"its shape is {pixels.shape}, not (height, width) or (height, width, 3)")
        if pixels.dtype != np.uint8:
            if not (pixels.min() >= 0 and pixels.max() <= 1):
                raise ValueError(
                    f"it holds {pixels.dtype} from {pixels.min():g} to {pixels.max():g}, not uint8 or values "
                    "from 0 to 1"
                )
            pixels = np.rint(pixels * 255.0).astype(np.uint8)
        return rasters.Raster(pixels)

    def _chosen(self, name: str, raster: rasters.Raster) -> list[int]:
        """The positions of the bands that become red, green and blue."""
        count = raster.values.shape[2]
        if self._bands:
            if max(self._bands) > count:
                raise ValueError(f"data.bands names band {max(self._bands)}, and it has {count}")
            return [band - 1 for band in self._bands]
        if count - raster.has_alpha > 3:
            self._doubts[
                f"Only the first 3 of {count} bands are used, unless --data.bands chooses others, in some images"
            ].append(name)
        return list(range(min(3, count - raster.has_alpha)))

    def _measured(self, name: str, raster: rasters.Raster, chosen: list[int]) -> np.ndarray:
        """Notes the extremes, and gives which values are data."""
        is_data = ~raster.lacks_data[..., chosen]
        if is_data.any():
            self.extremes[name] = extremes(raster.values[..., chosen][is_data])
        return is_data

    def _note_pages(self, name: str, pages: int) -> None:
        if pages > 1:
            self._doubts["Only the first page or frame is read of some images"].append(name)

    def _note_alpha(self, name: str, alpha: np.ndarray) -> None:
        if np.mean((alpha > 0) & (alpha < 255)) > 0.8 and alpha.min() < alpha.max():
            self._doubts[
                "The last band is tagged as opacity, and fades the picture to white. If it holds data, such as near "
                "infrared, choose the bands with --data.bands, as in 1,2,3 or 4,1,2. It does so in some images"
            ].append(name)

    def _measure_one(self, name: str) -> None:
        with self._noting_faults(name), self._opener(name) as file:
            if rasters.is_deep(file):
                raster = rasters.read_raster(file)
                self._measured(name, raster, self._chosen(name, raster))

    @contextmanager
    def _noting_faults(self, name: str) -> Iterator[None]:
        try:
            yield
        except rasters.TooLargeError as error:
            self.faults[name] = str(error)
        except UnidentifiedImageError:
            self.faults[name] = f"cannot be read: it is not a {IMAGES.formats} file"
        except Exception as error:  # a damaged file can fail in any of the decoders' ways
            self.faults[name] = f"cannot be read: {error}"


def report(notes: Iterable[Note]) -> None:
    for level, text in notes:
        log.log(level, "%s", text)


def in_threads(function: Callable[[str], Result], names: Sequence[str]) -> list[Result]:
    # Pillow warns of odd metadata, and of sizes that are within the limit here.
    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(_THREADS) as pool:
        return list(pool.map(function, names))


def _rgb(image: Image.Image) -> Image.Image:
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image if image.mode == "RGB" else image.convert("RGB")
