"""Images are decoded once, into a uint8 file that is memory-mapped."""

import hashlib
import json
import logging
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from filelock import FileLock
from rich.console import Console
from rich.progress import track

from mtg.data.images.decoding import Decoder
from mtg.data.images.depth import SIXTEEN_BITS, PixelRange, range_for
from mtg.data.images.store import Store
from mtg.errors import InputError
from mtg.files.storage import replacing, write_text

log = logging.getLogger(__name__)

_FORMAT = 1  # raise it when `Decoder` gives other pixels
_BLOCK_BYTES = 1 << 22


class CachedImages:
    """Rows of a cache file. A copy in another process maps the same file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._images = np.load(path, mmap_mode="r").view(np.ndarray)

    def __len__(self) -> int:
        return len(self._images)

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        return self._images.take(rows, axis=0)

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return CachedImages, (self.path,)


def cached_images(
    store: Store, names: Sequence[str], size: int, pixel_range: PixelRange = SIXTEEN_BITS
) -> CachedImages:
    """The named images, in order. If one has changed, the cache is built again and the old one goes."""
    scale = () if pixel_range == SIXTEEN_BITS else pixel_range
    selection = _digest((store.path.resolve(), size, list(names), *scale))
    folder = cache_folder() / f"images-{_FORMAT}"
    path = folder / f"{selection}-{_digest([store.stamp(name) for name in names])}.npy"
    if images := _opened(path):
        return images
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / f"{selection}.lock"):
            if images := _opened(path):  # another process built it meanwhile
                return images
            for stale in folder.glob(f"*{selection}-*"):
                stale.unlink()
            _build(path, store, names, size, pixel_range)
            return CachedImages(path)
    except OSError as error:
        raise InputError(
            f"The image cache cannot be written in {folder}: {error.strerror or error}. Set MTG_CACHE to a "
            f"folder with {len(names) * size * size * 3 / 1e6:,.1f} MB free."
        ) from None


def measured_range(store: Store, names: Sequence[str]) -> PixelRange | None:
    """The range that holds the values of those images that have over 8 bits, or None if none has."""
    names = [name for name in names if name.lower().endswith((".png", ".tif", ".tiff", ".pgm"))]
    stamps = _digest((store.path.resolve(), names, [store.stamp(name) for name in names]))
    path = cache_folder() / f"images-{_FORMAT}" / f"{stamps}.range.json"
    try:
        values = json.loads(path.read_bytes())
    except (OSError, ValueError):
        decoder = Decoder(store.open, 0)
        for start in range(0, len(names), 1024):
            decoder.measure(names[start : start + 1024])
        values = [value for pair in decoder.extremes.values() for value in pair]
        values = [min(values), max(values)] if values else []
        if names and not decoder.faults:
            with suppress(OSError):  # `cached_images` reports a cache that cannot be written
                write_text(path, json.dumps(values))
    return range_for(*values) if values else None


def cache_folder() -> Path:
    if chosen := os.environ.get("MTG_CACHE"):
        return Path(chosen).expanduser().absolute()
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Caches" / "mtg"
    usual = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(usual or Path.home() / ".cache") / "mtg"


def _opened(path: Path) -> CachedImages | None:
    try:
        return CachedImages(path)
    except (OSError, ValueError, EOFError):
        return None


def _build(path: Path, store: Store, names: Sequence[str], size: int, pixel_range: PixelRange) -> None:
    log.info("Decoding %s images once, into %s", f"{len(names):,}", path)
    block = max(8, _BLOCK_BYTES // (size * size * 3))
    decoder = Decoder(store.open, size, pixel_range, f"{store.path}{os.sep}")
    console = Console(stderr=True)
    starts = range(0, len(names), block)
    header = {"descr": "|u1", "fortran_order": False, "shape": (len(names), size, size, 3)}
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for start in track(
            starts, "Decoding", console=console, transient=True, disable=not console.is_terminal
        ):
            file.write(decoder.decode(names[start : start + block]).data)
        decoder.finish()


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:16]
