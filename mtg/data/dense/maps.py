"""Reading a task's maps from files, the same way for training and for testing."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict

import numpy as np
from PIL import Image

from mtg.data.dense.folders import MapFiles
from mtg.data.dense.settings import MapSettings
from mtg.data.folders.store import Store
from mtg.data.images.cache import CachedImages, cached
from mtg.data.images.decoding import MAX_PIXELS, is_array, upright_size
from mtg.data.images.depth import FORMATS, deep_pixels
from mtg.errors import InputError, listed
from mtg.tasks import Normals

_FORMAT = 1  # raise it when `MapReader` gives other labels
_NO_DIRECTION = 0.02  # mid grey, the nearest that 8 bits come to a zero vector, has the length 0.007


class MapReader:
    """Gives labels of shape (n, height, width, channels): class positions or the user's units, NaN where missing.

    Every pixel is checked before the map is resized.
    """

    def __init__(self, store: Store, settings: MapSettings, size: tuple[int, int]) -> None:
        self._store, self._settings, self._task = store, settings, settings.task()
        self._kind = settings.handler
        self._shape = (*size, self._kind.channels(self._task))
        self._dtype = np.dtype(np.float16 if settings.class_names else np.float32)

    def read(self, files: Sequence[MapFiles]) -> np.ndarray:
        labels = np.full((len(files), *self._shape), np.nan, self._dtype)
        for row, pair in enumerate(files):
            if pair.map:
                try:
                    labels[row] = resized(
                        self._labels(pair.map, pair), self._shape[:2], self._kind.interpolates
                    )
                except InputError as error:
                    raise InputError(f"{self._store.path / pair.map}: {error}") from None
        return labels

    def cached(self, files: Sequence[MapFiles]) -> CachedImages:
        def blocks(rows: Iterable[slice]) -> Iterator[np.ndarray]:
            return (self.read(files[block]) for block in rows)

        selection = (
            _FORMAT,
            self._store.path.resolve(),
            self._shape,
            asdict(self._settings),
            [pair.image for pair in files],
        )
        stamps = [name and (name, self._store.stamp(name)) for pair in files for name in vars(pair).values()]
        return cached(
            f"maps of {self._task.name!r}", selection, stamps, (len(files), *self._shape), self._dtype, blocks
        )

    def _labels(self, name: str, files: MapFiles) -> np.ndarray:
        size = image_size(self._store, files.image)
        stored = self._in_channels(
            _of_size(self._stored(name, bool(self._settings.class_names)), size, "The map")
        )
        known = np.ones(size, bool)
        for value in self._settings.ignored:
            known &= ~(np.isnan(stored).any(axis=-1) if np.isnan(value) else (stored == value).all(axis=-1))
        if files.mask:
            known &= _of_size(self._stored(files.mask, True), size, f"Its mask {files.mask}")[..., :3].any(
                axis=-1
            )
        if (wrong := known & ~np.isfinite(stored).all(axis=-1)).any():
            row, column = np.argwhere(wrong)[0]
            value = next(value for value in stored[row, column] if not np.isfinite(value))
            raise InputError(
                f"Row {row}, column {column} holds {value}, and is neither masked nor ignored. If that marks a pixel "
                f"without a label, add {value} to data.maps.{self._task.name}.ignore."
            )
        labels = np.full(stored.shape, np.nan, np.float32)
        labels[known] = self._values(stored[known])
        return labels

    def _values(self, stored: np.ndarray) -> np.ndarray:
        if self._settings.class_names:
            return self._positions(stored)
        if isinstance(self._kind, Normals):
            return self._directions(stored)
        values = (stored * float(self._settings.scale)).astype(np.float32)
        self._kind.check_labels(self._task, values)
        return values

    def _positions(self, stored: np.ndarray) -> np.ndarray:
        values = np.array(list(self._settings.class_names))
        positions = np.searchsorted(values, stored).clip(max=len(values) - 1)
        if len(strays := np.unique(stored[values[positions] != stored])):
            declared = f"{values[0]} to {values[-1]}" if np.ptp(values) < len(values) else listed(values)
            raise InputError(
                f"It holds {listed(f'{value:g}' for value in strays)}, and the classes of {self._task.name!r} are "
                f"{declared}. Set `classes`, `first_class` or `ignore` in data.maps.{self._task.name}."
            )
        return positions

    def _directions(self, stored: np.ndarray) -> np.ndarray:
        """Unsigned integers span −1 to 1."""
        vectors = stored / np.iinfo(stored.dtype).max * 2 - 1 if stored.dtype.kind == "u" else stored
        lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
        self._kind.check_labels(self._task, vectors[lengths[:, 0] > _NO_DIRECTION])
        return vectors / np.where(lengths > _NO_DIRECTION, lengths, np.nan)

    def _in_channels(self, stored: np.ndarray) -> np.ndarray:
        wanted, found = self._shape[-1], stored.shape[-1]
        if found == wanted:
            return stored
        if wanted == 1 and (stored == stored[..., :1]).all():  # grey that was saved as colour
            return stored[..., :1]
        if self._settings.class_names:
            raise InputError(
                "It is a colour picture, and class indices are due. Save each pixel's class as a grey or palette PNG."
            )
        raise InputError(
            f"It has {found} channels, and {self._task.name!r} takes {wanted}. Save the values themselves, not a "
            "coloured picture of them, or set the task's `kind` and `channels`."
        )

    def _stored(self, name: str, indices: bool) -> np.ndarray:
        """The file's own numbers, with an axis of channels. With `indices`, a palette is not applied."""
        try:
            values = self._array(name) if is_array(name) else self._pixels(name, indices)
        except InputError:
            raise
        except Exception as error:  # a damaged file can fail in any of the decoders' ways
            raise InputError(f"{name} cannot be read ({error}). Replace or remove it.") from None
        if values.ndim not in (2, 3) or values.dtype.kind not in "biuf":
            raise InputError(
                f"{name} holds {values.dtype} of shape {values.shape}. Save numbers of shape (height, width) or "
                "(height, width, channels)."
            )
        return np.atleast_3d(values.astype(np.uint8) if values.dtype == bool else values)

    def _array(self, name: str) -> np.ndarray:
        with self._store.open(name) as file:
            return np.load(file)

    def _pixels(self, name: str, indices: bool) -> np.ndarray:
        with self._store.open(name) as file, Image.open(file, formats=FORMATS) as image:
            if image.format in ("JPEG", "MPO"):
                raise InputError("JPEG changes a map's values. Save the original as PNG or .npy.")
            if image.width * image.height > MAX_PIXELS:
                raise InputError(f"It has over {MAX_PIXELS:,} pixels. Scale it down, and its image too.")
            if (deep := deep_pixels(image, file)) is not None:
                return deep
            pixels = np.asarray(image.convert("RGB") if image.mode == "P" and not indices else image)
            is_opaque = image.mode in ("LA", "RGBA") and (pixels[..., -1] == 255).all()
            return pixels[..., :-1] if is_opaque and pixels.shape[-1] != self._shape[-1] else pixels


def image_size(store: Store, name: str) -> tuple[int, int]:
    try:
        return upright_size(store.open, name)
    except Exception as error:  # a damaged file can fail in any of the decoders' ways
        raise InputError(
            f"The image {store.path / name} cannot be read: {error}. Replace or remove it."
        ) from None


def resized(labels: np.ndarray, size: Sequence[int], interpolates: bool) -> np.ndarray:
    """A map of shape (height, width, ...) at another size. A pixel has a label if the nearest one has."""
    if labels.shape[:2] == tuple(size):
        return labels
    rows, columns = (
        (2 * np.arange(new) + 1) * old // (2 * new) for old, new in zip(labels.shape, size, strict=False)
    )
    nearest = labels[rows[:, None], columns]
    if not interpolates:
        return nearest
    method = Image.Resampling.BOX if size[0] <= len(labels) else Image.Resampling.BILINEAR

    def mean(plane: np.ndarray) -> np.ndarray:
        return np.asarray(Image.fromarray(plane.astype(np.float32)).resize((size[1], size[0]), method))

    planes = np.moveaxis(np.atleast_3d(labels), -1, 0)
    weight = mean(~np.isnan(planes[0]))
    means = np.stack(
        [mean(np.nan_to_num(plane)) / np.where(weight > 0, weight, np.nan) for plane in planes], axis=-1
    )
    return np.where(np.isnan(nearest), np.nan, means.reshape(nearest.shape))


def _of_size(stored: np.ndarray, size: tuple[int, int], what: str) -> np.ndarray:
    if stored.shape[:2] != size:
        fix = "Put its channels last." if stored.shape[1:] == size else "Save both at one size."
        raise InputError(
            f"{what} has {stored.shape[0]}×{stored.shape[1]} pixels, and its image {size[0]}×{size[1]}. {fix}"
        )
    return stored
