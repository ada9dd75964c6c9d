"""Reading a task's maps from files, the same way for training and for testing."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from PIL import Image, UnidentifiedImageError

from mtg.data.dense.class_maps import ClassReader
from mtg.data.dense.doubts import Doubts
from mtg.data.dense.folders import MapFiles
from mtg.data.dense.settings import MapSettings
from mtg.data.folders.store import Store
from mtg.data.images.cache import CachedImages, cached
from mtg.data.images.decoding import IMAGES, header_of
from mtg.data.images.rasters import Header, Raster, TooLargeError, read_raster, turned
from mtg.errors import InputError
from mtg.tasks import Normals

_DECODING = 2  # raise it when `MapReader` gives other labels, or other notes
_IMAGES_SAMPLED = 200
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
        self._classes = ClassReader(settings, store) if settings.class_names else None
        self.doubts = Doubts(settings.name)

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
            self._store.path.resolve(),
            self._shape,
            self._settings.cache_key(),
            [pair.image for pair in files],
        )
        stamps = [name and (name, self._store.stamp(name)) for pair in files for name in vars(pair).values()]
        what, shape = f"maps of {self._task.name!r}", (len(files), *self._shape)
        return cached(what, selection, (_DECODING, stamps), shape, self._dtype, blocks, self.doubts.notes)

    def _labels(self, name: str, files: MapFiles) -> np.ndarray:
        header = _header(self._store, files.image)
        raster = self._fitting(name, files.image, header, "The map")
        known: np.ndarray = np.ones(raster.values.shape[:2], bool)
        if (
            raster.no_data not in self._settings.class_names
            and (lacking := raster.lacks_data.all(axis=-1)).any()
        ):
            known &= ~lacking
            self.doubts.no_data.add(f"{raster.no_data:g}")
        if files.mask:
            mask = self._fitting(files.mask, files.image, header, f"Its mask {files.mask}")
            known &= mask.values[..., :3].any(axis=-1)
        labels = np.full((*known.shape, self._shape[-1]), np.nan, np.float32)
        if self._classes:
            labels[known] = self._classes.positions(raster, known, name)
            return labels
        stored = self._in_channels(raster.in_colours().values)
        for value in self._settings.ignored:
            known &= ~(np.isnan(stored).any(axis=-1) if np.isnan(value) else (stored == value).all(axis=-1))
        if (wrong := known & ~np.isfinite(stored).all(axis=-1)).any():
            row, column = np.argwhere(wrong)[0]
            value = next(value for value in stored[row, column] if not np.isfinite(value))
            raise InputError(
                f"Row {row}, column {column} holds {value}, and is neither masked nor ignored. If that marks a pixel "
                f"without a label, add {value} to data.maps.{self._task.name}.ignore."
            )
        labels[known] = self._values(stored[known])
        return labels

    def _values(self, stored: np.ndarray) -> np.ndarray:
        if isinstance(self._kind, Normals):
            return self._directions(stored)
        self.doubts.add_values(stored)
        wide = stored.astype(np.float32) if stored.dtype == np.float16 else stored
        values = (wide * float(self._settings.scale)).astype(np.float32)
        self._kind.check_labels(self._task, values)
        return values

    def _directions(self, stored: np.ndarray) -> np.ndarray:
        """Unsigned integers span −1 to 1."""
        vectors = stored / np.iinfo(stored.dtype).max * 2 - 1 if stored.dtype.kind == "u" else stored
        lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
        self._kind.check_labels(self._task, vectors[lengths[:, 0] > _NO_DIRECTION])
        return vectors / np.where(lengths > _NO_DIRECTION, lengths, np.nan)

    def _in_channels(self, stored: np.ndarray) -> np.ndarray:
        wanted, found = self._shape[-1], stored.shape[-1]
        stored = stored.astype(np.uint8) if stored.dtype == bool else stored
        if found == wanted:
            return stored
        if wanted == 1 and (stored == stored[..., :1]).all():  # grey that was saved as colour
            return stored[..., :1]
        raise InputError(
            f"It has {found} channels, and {self._task.name!r} takes {wanted}. Save the values themselves, not a "
            "coloured picture of them, or set the task's `kind` and `channels`."
        )

    def _fitting(self, name: str, image: str, header: Header, what: str) -> Raster:
        """A map or a mask, turned so that it lies on its upright image."""
        raster, (size, of_image) = self._stored(name), header
        orientation, setting = raster.orientation, f"data.maps.{self._task.name}.upright"
        is_in_doubt = orientation == 1 and of_image != 1 and self._settings.upright is None
        if orientation == 1 and self._settings.upright is False:
            orientation = of_image
        values, shown = turned(raster.values, orientation), header.upright_size
        if values.shape[:2] != shown:
            fix = "Put its channels last." if values.shape[1:] == shown else "Save both at one size."
            if orientation == 1 and values.shape[:2] == size:
                fix = f"The image's EXIF tag turns it. If the maps follow its stored pixels, set {setting} to false."
            raise InputError(
                f"{what} has {values.shape[0]}×{values.shape[1]} pixels, and its image {shown[0]}×{shown[1]}. {fix}"
            )
        if is_in_doubt and size == shown:  # otherwise the map's shape shows that it is upright
            self.doubts.turned.add(image)
        return replace(raster, values=values)

    def _stored(self, name: str) -> Raster:
        try:
            with warnings.catch_warnings(action="ignore"), self._store.open(name) as file:
                raster = read_raster(file)
        except TooLargeError as error:
            raise InputError(f"It {error}. Scale it down, and its image too.") from None
        except Exception as error:  # a damaged file can fail in any of the decoders' ways
            cause = (
                "it is no PNG, TIFF, PFM or .npy file" if isinstance(error, UnidentifiedImageError) else error
            )
            raise InputError(f"{name} cannot be read ({cause}). Replace or remove it.") from None
        if raster.is_jpeg and not self._settings.nearest:
            nearest = f", or take the nearest class with data.maps.{self._task.name}.nearest: true" * bool(
                self._classes
            )
            raise InputError(f"JPEG changes a map's values. Save the original as PNG or .npy{nearest}.")
        if raster.pages > 1:
            self.doubts.pages[name] = raster.pages
        is_opaque = raster.has_alpha and (raster.is_deep or (raster.values[..., -1] == 255).all())
        if is_opaque and raster.values.shape[-1] != self._shape[-1]:
            return replace(raster, values=raster.values[..., :-1], has_alpha=False)
        return raster


def usual_size(store: Store, names: Sequence[str]) -> tuple[int, int]:
    """The height and width that half of the images have, or else the median by area."""
    headers = (_header(store, name) for name in names[:: len(names) // _IMAGES_SAMPLED + 1])
    sizes = sorted((header.upright_size for header in headers), key=math.prod)
    commonest, count = Counter(sizes[::-1]).most_common(1)[0]
    return commonest if 2 * count >= len(sizes) else sizes[len(sizes) // 2]


def _header(store: Store, name: str) -> Header:
    try:
        return header_of(store.open, name)
    except TooLargeError as error:
        raise InputError(f"The image {store.path / name} {error}. Replace or remove it.") from None
    except Exception as error:  # a damaged file can fail in any of the decoders' ways
        cause = f"it is not a {IMAGES.formats} file" if isinstance(error, UnidentifiedImageError) else error
        raise InputError(
            f"The image {store.path / name} cannot be read: {cause}. Replace or remove it."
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
