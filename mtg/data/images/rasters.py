"""The numbers that a picture file stores, and what its header says of them."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import IO, Any, NamedTuple

import imagecodecs
import numpy as np
import tifffile
from PIL import ExifTags, Image, ImageFile

MAX_PIXELS = 150_000_000
MAX_BANDS = 1000

_PILLOW_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "GIF", "PPM")
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_GDAL_NO_DATA = 42113


class TooLargeError(Exception):
    """Its text ends a sentence about the file."""


@dataclass(frozen=True)
class Raster:
    """
    Args:
        values: Shape (height, width, bands), not yet turned. A file of one bit per pixel gives booleans.
        orientation: The EXIF tag that says how to turn it. 1 is upright.
        palette: The colour of each value, as uint8 of shape (values, 3).
        has_alpha: Whether the last band is declared to be opacity.
        no_data: The value that is declared to mark a pixel without data.
        pages: How many pictures the file holds. `values` is the first.
        is_jpeg: Whether it was stored with loss.
    """

    values: np.ndarray
    orientation: int = 1
    palette: np.ndarray | None = None
    has_alpha: bool = False
    no_data: float | None = None
    pages: int = 1
    is_jpeg: bool = False

    @property
    def is_deep(self) -> bool:
        return self.palette is None and self.values.dtype not in (np.uint8, np.bool)

    @property
    def lacks_data(self) -> np.ndarray:
        """For each value, whether it is `no_data`."""
        if self.no_data is None:
            return np.zeros(self.values.shape, bool)
        with np.errstate(over="ignore"):
            return np.isnan(self.values) if math.isnan(self.no_data) else self.values == self.no_data

    def in_colours(self) -> "Raster":
        return (
            self
            if self.palette is None
            else replace(self, values=self.palette[self.values[..., 0]], palette=None)
        )


def read_raster(file: IO[bytes]) -> Raster:
    """Of a TIFF, a .npy array, or a format that Pillow reads."""
    if is_tiff(file):
        return _tiff(file)
    if is_array(file):
        return Raster(_in_bands(np.load(file)))
    with opened(file) as image:
        return raster_of(image, file)


class Header(NamedTuple):
    """The stored height and width, and the EXIF orientation."""

    size: tuple[int, int]
    orientation: int

    @property
    def upright_size(self) -> tuple[int, int]:
        return self.size[::-1] if self.orientation >= 5 else self.size


def read_header(file: IO[bytes]) -> Header:
    if is_tiff(file):
        with tifffile.TiffFile(file) as tiff:
            return Header(_tiff_shape(tiff)[:2], _tiff_orientation(tiff))
    if is_array(file):
        return Header(read_raster(file).values.shape[:2], 1)
    with opened(file) as image:
        return Header(image.size[::-1], _orientation(image))


def turned(values: np.ndarray, orientation: int) -> np.ndarray:
    """Upright, by an EXIF orientation.

    >>> turned(np.array([[1, 2]]), 6).tolist()
    [[1], [2]]
    """
    values = values.swapaxes(0, 1) if orientation >= 5 else values
    rows, columns = (-1 if orientation in flipped else 1 for flipped in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return values[::rows, ::columns]


def is_deep(file: IO[bytes]) -> bool:
    """Whether a picture has over 8 bits per value, by its header."""
    if is_tiff(file):
        with tifffile.TiffFile(file) as tiff:
            return (
                tiff.pages.first.dtype not in (np.uint8, np.bool) and _tiff_palette(tiff.pages.first) is None
            )
    with opened(file) as image:
        return has_deep_values(image)


def is_tiff(file: IO[bytes]) -> bool:
    return _signature(file) in _TIFF_SIGNATURES


def is_array(file: IO[bytes]) -> bool:
    return _signature(file) == b"\x93NUM"


@contextmanager
def opened(file: IO[bytes]) -> Iterator[ImageFile.ImageFile]:
    """A file that Pillow reads, of which only the header is read yet."""
    try:
        image = Image.open(file, formats=_PILLOW_FORMATS)
    except Image.DecompressionBombError:
        raise TooLargeError(f"has over {MAX_PIXELS:,} pixels") from None
    with image:
        _check_size(image.height, image.width, 1)
        yield image


def has_deep_values(image: ImageFile.ImageFile) -> bool:
    return image.mode.startswith(("I", "F")) or _is_deep_colour(image)


def pages_of(image: ImageFile.ImageFile) -> int:
    return 1 if image.format == "MPO" else getattr(image, "n_frames", 1)  # an MPO is a camera's JPEG


def raster_of(image: ImageFile.ImageFile, file: IO[bytes]) -> Raster:
    palette, is_deep_colour = None, _is_deep_colour(image)
    if is_deep_colour:  # Pillow would keep only the high byte
        file.seek(0)
        values = imagecodecs.png_decode(file.read())
    else:
        values = np.asarray(image.convert("RGB") if image.mode == "CMYK" else image)
    if image.mode == "P":
        colours = np.array(image.getpalette(), np.uint8).reshape(-1, 3)
        palette = np.pad(colours, ((0, 256 - len(colours)), (0, 0)))
    values = _in_bands(values)
    is_jpeg = image.format in ("JPEG", "MPO")
    return Raster(
        values, _orientation(image), palette, values.shape[2] in (2, 4), None, pages_of(image), is_jpeg
    )


def _signature(file: IO[bytes]) -> bytes:
    file.seek(0)
    signature = file.read(4)
    file.seek(0)
    return signature


def _is_deep_colour(image: ImageFile.ImageFile) -> bool:
    return image.format == "PNG" and bool(image.tile and re.match("RGBA?;16", str(image.tile[0].args)))


def _orientation(image: Image.Image) -> int:
    return _valid(image.getexif().get(ExifTags.Base.Orientation))


def _valid(orientation: Any) -> int:
    return int(orientation) if orientation in range(1, 9) else 1


def _in_bands(values: np.ndarray) -> np.ndarray:
    if values.ndim not in (2, 3) or values.dtype.kind not in "biuf":
        raise ValueError(
            f"it holds {values.dtype} of shape {values.shape}, not numbers of shape (height, width) or "
            "(height, width, channels)"
        )
    return np.atleast_3d(values)


def _check_size(height: int, width: int, bands: int) -> None:
    if height * width > MAX_PIXELS:
        raise TooLargeError(f"has over {MAX_PIXELS:,} pixels")
    if bands > MAX_BANDS:
        raise TooLargeError(f"has {bands:,} bands, and the limit is {MAX_BANDS:,}")
    if height * width * bands > 4 * MAX_PIXELS:
        raise TooLargeError(f"has over {4 * MAX_PIXELS:,} values in its {bands:,} bands")


def _is_one_array(tiff: tifffile.TiffFile) -> bool:
    """Unless told otherwise, tifffile writes an array of shape (height, width, bands) as a page for each row."""
    shape = tiff.shaped_metadata[0].get("shape", []) if tiff.shaped_metadata else []
    return len(shape) == 3 and tiff.pages.first.samplesperpixel == 1 and 1 < shape[2] < min(shape[:2])


def _tiff_shape(tiff: tifffile.TiffFile) -> tuple[int, int, int]:
    page = tiff.pages.first
    shape = page.imagelength, page.imagewidth, page.samplesperpixel
    height, width, bands = tiff.series[0].shape if _is_one_array(tiff) else shape
    _check_size(height * page.imagedepth, width, bands)
    _check_size(page.tilelength * page.tiledepth, page.tilewidth, bands)
    return height, width, bands


def _tiff_orientation(tiff: tifffile.TiffFile) -> int:
    return _valid(tiff.pages.first.tags.valueof("Orientation"))


def _tiff(file: IO[bytes]) -> Raster:
    with tifffile.TiffFile(file) as tiff:
        _tiff_shape(tiff)
        if _is_one_array(tiff):
            return Raster(_in_bands(tiff.asarray()))
        page = tiff.pages.first
        # Axes: bands in planes of their own, depth, height, width, bands side by side.
        stored = page.asarray(squeeze=False, maxworkers=1)[:, 0]
        values = _in_bands(np.moveaxis(stored, 0, -1).reshape(*stored.shape[1:3], -1))
        # Overviews and masks of validity are no pages of their own.
        pages = page.imagedepth + sum(
            not getattr(other, "subfiletype", 0) & 0b101 for other in tiff.pages[1:]
        )
        declared = page.tags.valueof(_GDAL_NO_DATA)
        return Raster(
            _as_light(values, page),
            _tiff_orientation(tiff),
            _tiff_palette(page),
            page.extrasamples[-1:] in ((1,), (2,)),
            float(str(declared).replace(",", ".")) if declared not in (None, "") else None,
            pages,
            page.compression in (6, 7),
        )


def _tiff_palette(page: tifffile.TiffPage) -> np.ndarray | None:
    if page.photometric != tifffile.PHOTOMETRIC.PALETTE or page.colormap is None:
        return None
    return (page.colormap >> (8 if page.colormap.max() > 255 else 0)).T.astype(np.uint8)


def _as_light(values: np.ndarray, page: tifffile.TiffPage) -> np.ndarray:
    """Grey or RGB, in which more is brighter."""
    space, bits = tifffile.PHOTOMETRIC(page.photometric).name, page.bitspersample
    if space == "MINISBLACK" and bits in (2, 4):
        return values * np.uint8(255 // (2**bits - 1))
    if space == "MINISWHITE" and bits <= 8:
        return ~values if bits == 1 else ~(values * np.uint8(255 // (2**bits - 1)))
    mode = {"SEPARATED": "CMYK", "YCBCR": "YCbCr"}.get(space)
    if space == "RGB" and page.extrasamples == (1,) and bits == 8:
        mode = "RGBa"  # multiplied by its opacity
    if mode and not (mode == "YCbCr" and page.compression in (6, 7)):  # a JPEG's decoder gives RGB
        if bits != 8:
            raise ValueError(f"it holds {mode} of {bits} bits, not RGB")
        image = Image.frombytes(mode, values.shape[1::-1], values[..., : Image.getmodebands(mode)].tobytes())
        return np.asarray(image.convert("RGBA" if mode == "RGBa" else "RGB"))
    if "LAB" in space:
        raise ValueError("it holds Lab colours, not RGB")
    return values
