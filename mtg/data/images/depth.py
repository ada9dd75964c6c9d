"""Images with more than 8 bits per channel. One range of values, for the whole data set, becomes 0 to 255."""

import math
from typing import TypeAlias

import numpy as np

# The value of black, and the first value beyond white.
PixelRange: TypeAlias = tuple[float, float]

SIXTEEN_BITS: PixelRange = (0, 2**16)


def to_bytes(pixels: np.ndarray, pixel_range: PixelRange) -> np.ndarray:
    low, high = pixel_range
    with np.errstate(over="ignore"):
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
