"""Images with more than 8 bits a channel. One range of values, for the whole data set, becomes 0 to 255."""

import math
import re
import sys
from typing import IO, TypeAlias

import numpy as np
from PIL import Image, ImageFile

# The value of black, and the first value beyond white.
PixelRange: TypeAlias = tuple[float, float]

SIXTEEN_BITS: PixelRange = (0, 2**16)
FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "PPM")

_DEEP_COLOUR = re.compile(r"(RGB[AX]?;16)([BLN])")


def deep_pixels(image: ImageFile.ImageFile, file: IO[bytes]) -> np.ndarray | None:
    """The stored values, without alpha, of an image that has not been loaded yet. None for 8 bits."""
    if image.mode.startswith(("I", "F")):
        return np.asarray(image)
    if image.format not in ("PNG", "TIFF") or not image.tile:
        return None
    arguments = image.tile[0].args
    if not (
        layout := _DEEP_COLOUR.fullmatch(str(arguments[0] if isinstance(arguments, tuple) else arguments))
    ):
        return None
    # Pillow keeps the high byte of 16-bit colour. Told the other byte order, it keeps the low one.
    big_endian = layout[2] == "B" or (layout[2] == "N" and sys.byteorder == "big")
    swapped = layout[1] + ("L" if big_endian else "B")
    high = np.asarray(image)[..., :3]
    file.seek(0)
    again = Image.open(file, formats=FORMATS)
    again.tile = [
        tile._replace(args=(swapped, *tile.args[1:]) if isinstance(tile.args, tuple) else swapped)
        for tile in again.tile
    ]
    return high.astype(np.uint16) << 8 | np.asarray(again)[..., :3]


def to_bytes(pixels: np.ndarray, pixel_range: PixelRange) -> np.ndarray:
    low, high = pixel_range
    scaled = (pixels.astype(np.float32) - low) * np.float32(256 / (high - low))
    return np.nan_to_num(scaled, copy=False).clip(0, 255).astype(np.uint8)


def extremes(pixels: np.ndarray) -> tuple[float, float]:
    """The lowest and the highest value: ints, unless the image holds floats."""
    finite = pixels[np.isfinite(pixels)] if pixels.dtype.kind == "f" else pixels
    return (finite.min().item(), finite.max().item()) if finite.size else (0, 0)


def range_for(low: float, high: float) -> PixelRange:
    """The fewest whole bits that hold these values, or for floats and negative values their own span.

    >>> range_for(3, 3000), range_for(0.1, 0.9), range_for(-1000, 400)
    ((0, 4096), (0.0, 1.0), (-1000, 400))
    """
    if low >= 0 and isinstance(high, int):
        return 0, 2 ** max(8, high.bit_length())
    return (0.0, 1.0) if low >= 0 and 0.5 < high <= 1 else (low, high if high > low else low + 1)


def describe(pixel_range: PixelRange) -> str:
    low, high = pixel_range
    if low == 0 and isinstance(high, int) and high >= 256 and math.log2(high).is_integer():
        return f"{high.bit_length() - 1}-bit values, 0 to {high - 1:,}"
    return f"values from {low:g} to {high:g}"
