"""Images are decoded once, into a file that is memory-mapped."""

import hashlib
import json
import logging
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from mtg.data.caching import build_once, cache_folder
from mtg.data.folders.store import Store
from mtg.data.images.decoding import Bands, Decoder, Note, Size, report, sides
from mtg.data.images.depth import SIXTEEN_BITS, PixelRange, describe, range_for
from mtg.errors import InputError
from mtg.files.storage import write_text
from mtg.progress import with_progress

log = logging.getLogger(__name__)

_FORMAT = 1
_DECODING = 2  # raise it when `Decoder` gives other pixels, or other notes
_BLOCK_BYTES = 1 << 22


class CachedImages:
    """Rows of a cache file. A copy in another process maps the same file."""

    thread_safe = True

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
    store: Store,
    names: Sequence[str],
    size: Size,
    pixel_range: PixelRange = SIXTEEN_BITS,
    bands: Bands = None,
    interpolation: str = "bilinear",
) -> CachedImages:
    """The named images, in order. If one has changed, the cache is built again and the old one goes."""
    scale = (
        *(() if pixel_range == SIXTEEN_BITS else pixel_range),
        *(bands or ()),
        *(() if interpolation == "bilinear" else [interpolation]),
    )
    decoder = Decoder(store.open, size, pixel_range, f"{store.path}{os.sep}", bands, interpolation)

    def blocks(rows: Iterable[slice]) -> Iterator[np.ndarray]:
        yield from (decoder.decode(names[block]) for block in rows)
        decoder.finish()

    selection, stamps = (
        (store.path.resolve(), size, list(names), *scale),
        (_DECODING, [store.stamp(name) for name in names]),
    )
    return cached(
        "images",
        selection,
        stamps,
        (len(names), *sides(size), 3),
        np.dtype(np.uint8),
        blocks,
        lambda: decoder.notes() + decoder.flattening(),
    )


def cached(
    what: str,
    selection: object,
    stamps: object,
    shape: tuple[int, ...],
    dtype: np.dtype,
    blocks: Callable[[Iterable[slice]], Iterable[np.ndarray]],
    notes: Callable[[], list[Note]],
) -> CachedImages:
    """The array whose rows `blocks` gives. There is one file for a `selection`, built again when `stamps` change.

    The `notes` of its building are stored beside it, and said at every use.
    """
    folder, key = cache_folder() / f"images-{_FORMAT}", _digest(selection)
    path = folder / f"{key}-{_digest(stamps)}.npy"
    notes_path = path.with_suffix(".notes.json")

    def build(scratch: Path) -> None:
        for stale in folder.glob(f"*{key}-*"):
            stale.unlink()
        log.info("Decoding %s %s once, into %s", f"{shape[0]:,}", what, path)
        _write(scratch, shape, dtype, blocks)
        if found := notes():
            write_text(notes_path, json.dumps(found))

    try:
        build_once(path, shape, folder / f"{key}.lock", build)
        with suppress(FileNotFoundError, ValueError):
            report(json.loads(notes_path.read_bytes()))
        return CachedImages(path)
    except OSError as error:
        raise InputError(
            f"The image cache cannot be written in {folder}: {error.strerror or error}. Set MTG_CACHE to a "
            f"folder with {math.prod(shape) * dtype.itemsize / 1e6:,.1f} MB free."
        ) from None


def chosen_range(
    store: Store, names: Sequence[str], bands: Bands, given: Sequence[float] | None
) -> PixelRange:
    """The values of black and white in images of over 8 bits: those that are given, or else measured."""
    if given is not None:
        return given[0], given[1]
    if measured := measured_range(store, names, bands):
        log.info(
            "Images of over 8 bits hold %s, scaled alike. data.pixel_range sets that.", describe(measured)
        )
    return measured or SIXTEEN_BITS


def measured_range(store: Store, names: Sequence[str], bands: Bands = None) -> PixelRange | None:
    """The range that holds the values of those images that have over 8 bits, or None if none has."""
    names = [name for name in names if name.lower().endswith((".png", ".tif", ".tiff", ".pgm", ".pfm"))]
    stamps = _digest((_DECODING, bands, store.path.resolve(), names, [store.stamp(name) for name in names]))
    path = cache_folder() / f"images-{_FORMAT}" / f"{stamps}.range.json"
    try:
        values = json.loads(path.read_bytes())
    except (OSError, ValueError):
        decoder = Decoder(store.open, 0, bands=bands)
        for start in range(0, len(names), 1024):
            decoder.measure(names[start : start + 1024])
        values = [value for pair in decoder.extremes.values() for value in pair]
        values = [min(values), max(values)] if values else []
        if names and not decoder.faults:
            with suppress(OSError):  # `cached_images` reports a cache that cannot be written
                write_text(path, json.dumps(values))
    return range_for(*values) if values else None


def _write(
    path: Path,
    shape: tuple[int, ...],
    dtype: np.dtype,
    blocks: Callable[[Iterable[slice]], Iterable[np.ndarray]],
) -> None:
    size = max(8, _BLOCK_BYTES // (math.prod(shape[1:]) * dtype.itemsize))
    rows = [slice(start, start + size) for start in range(0, shape[0], size)]
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": dtype.str, "fortran_order": False, "shape": shape}
        )
        for block in blocks(with_progress(rows, "Decoding")):
            file.write(np.ascontiguousarray(block, dtype).data)


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:16]
