"""Reading a task's maps from files, the same way for training and for testing."""

import logging
import math
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from PIL import Image, UnidentifiedImageError

from mtg.data.dense.class_maps import ClassReader
from mtg.data.dense.folders import MapFiles
from mtg.data.dense.settings import MapSettings
from mtg.data.folders.store import Store
from mtg.data.images.cache import CachedImages, cached
from mtg.data.images.decoding import IMAGES, Note, header_of
from mtg.data.images.rasters import Header, Raster, TooLargeError, read_raster, turned
from mtg.errors import InputError, listed
from mtg.tasks import Normals

_DECODING = 2  # raise it when `MapReader` gives other labels, or other notes
_IMAGES_SAMPLED = 200
_NO_DIRECTION = 0.02  # mid grey, the nearest that 8 bits come to a zero vector, has the length 0.007
# A value may mark pixels without a label if it fills this share of them, and lies this many spans from the rest.
_MANY_PIXELS = 0.005
_FAR_SPANS = 3


class MapReader:
    """Reads one task's maps as labels, which are class positions or values in the user's units, and NaN if missing.

    Every pixel is checked before the map is resized.
    """

    def __init__(self, store: Store, settings: MapSettings, size: tuple[int, int]) -> None:
        self._store = store
        self._settings = settings
        self._task = settings.task()
        self._kind = settings.handler
        self._shape = (*size, self._kind.channels(self._task))
        self._dtype = np.dtype(np.float16 if settings.class_names else np.float32)
        self._classes = ClassReader(settings, store) if settings.class_names else None
        self.findings = MapFindings(settings.name)

    def read(self, files: Sequence[MapFiles]) -> np.ndarray:
        """Return the labels of these images, in the shape (images, height, width, channels)."""
        labels = np.full((len(files), *self._shape), np.nan, self._dtype)
        for row, pair in enumerate(files):
            if not pair.map:
                continue
            try:
                full_size = self._labels(pair.map, pair)
                labels[row] = resized(full_size, self._shape[:2], self._kind.interpolates)
            except InputError as error:
                raise InputError(f"{self._store.path / pair.map}: {error}") from None
        return labels

    def cached(self, files: Sequence[MapFiles]) -> CachedImages:
        """Return the labels of these images from the cache, which is built if it is absent or stale."""

        def blocks(rows: Iterable[slice]) -> Iterator[np.ndarray]:
            return (self.read(files[block]) for block in rows)

        images = [pair.image for pair in files]
        selection = (self._store.path.resolve(), self._shape, self._settings.cache_key(), images)
        names = [name for pair in files for name in (pair.image, pair.map, pair.mask)]
        stamps = [(name, self._store.stamp(name)) if name else None for name in names]
        what = f"maps of {self._task.name!r}"
        shape = (len(files), *self._shape)
        return cached(what, selection, (_DECODING, stamps), shape, self._dtype, blocks, self.findings.notes)

    def _labels(self, name: str, files: MapFiles) -> np.ndarray:
        """Read one map at its own size."""
        header = _read_header(self._store, files.image)
        raster = self._read_aligned(name, files.image, header, "The map")
        known: np.ndarray = np.ones(raster.values.shape[:2], bool)
        if raster.no_data not in self._settings.class_names:
            lacking = raster.lacks_data.all(axis=-1)
            if lacking.any():
                known &= ~lacking
                self.findings.no_data.add(f"{raster.no_data:g}")
        if files.mask:
            mask = self._read_aligned(files.mask, files.image, header, f"Its mask {files.mask}")
            known &= mask.values[..., :3].any(axis=-1)
        labels = np.full((*known.shape, self._shape[-1]), np.nan, np.float32)
        if self._classes:
            labels[known] = self._classes.positions(raster, known, name)
            return labels
        stored = self._in_task_channels(raster.in_colours().values)
        for value in self._settings.ignored:
            is_ignored = np.isnan(stored).any(axis=-1) if np.isnan(value) else (stored == value).all(axis=-1)
            known &= ~is_ignored
        self._check_finite(stored, known)
        labels[known] = self._values(stored[known])
        return labels

    def _check_finite(self, stored: np.ndarray, known: np.ndarray) -> None:
        wrong = known & ~np.isfinite(stored).all(axis=-1)
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            value = next(value for value in stored[row, column] if not np.isfinite(value))
            raise InputError(
                f"Row {row}, column {column} holds {value}, and is neither masked nor ignored. If that marks a pixel "
                f"without a label, add {value} to data.maps.{self._task.name}.ignore."
            )

    def _values(self, stored: np.ndarray) -> np.ndarray:
        """Turn stored pixels into labels in the user's units."""
        if isinstance(self._kind, Normals):
            return self._unit_vectors(stored)
        self.findings.add_values(stored)
        wide = stored.astype(np.float32) if stored.dtype == np.float16 else stored
        values = (wide * float(self._settings.scale)).astype(np.float32)
        self._kind.check_labels(self._task, values)
        return values

    def _unit_vectors(self, stored: np.ndarray) -> np.ndarray:
        vectors = stored
        if stored.dtype.kind == "u":  # unsigned integers span −1 to 1
            vectors = stored / np.iinfo(stored.dtype).max * 2 - 1
        lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
        self._kind.check_labels(self._task, vectors[lengths[:, 0] > _NO_DIRECTION])
        return vectors / np.where(lengths > _NO_DIRECTION, lengths, np.nan)

    def _in_task_channels(self, stored: np.ndarray) -> np.ndarray:
        wanted = self._shape[-1]
        found = stored.shape[-1]
        if stored.dtype == bool:
            stored = stored.astype(np.uint8)
        if found == wanted:
            return stored
        if wanted == 1 and (stored == stored[..., :1]).all():  # grey that was saved as colour
            return stored[..., :1]
        raise InputError(
            f"It has {found} channels, and {self._task.name!r} takes {wanted}. Save the values themselves, not a "
            "coloured picture of them, or set the task's `kind` and `channels`."
        )

    def _read_aligned(self, name: str, image: str, header: Header, what: str) -> Raster:
        """Read a map or a mask, and turn it so that it lies on its upright image, whose `header` is given."""
        raster = self._read_raster(name)
        stored_size, image_orientation = header
        shown = header.upright_size
        orientation = raster.orientation
        is_in_doubt = orientation == 1 and image_orientation != 1 and self._settings.upright is None
        if orientation == 1 and self._settings.upright is False:
            orientation = image_orientation
        values = turned(raster.values, orientation)
        if values.shape[:2] != shown:
            if orientation == 1 and values.shape[:2] == stored_size:
                setting = f"data.maps.{self._task.name}.upright"
                fix = f"The image's EXIF tag turns it. If the maps follow its stored pixels, set {setting} to false."
            elif values.shape[1:] == shown:
                fix = "Put its channels last."
            else:
                fix = "Save both at one size."
            raise InputError(
                f"{what} has {values.shape[0]}×{values.shape[1]} pixels, and its image {shown[0]}×{shown[1]}. {fix}"
            )
        if is_in_doubt and stored_size == shown:  # otherwise the map's shape shows that it is upright
            self.findings.turned.add(image)
        return replace(raster, values=values)

    def _read_raster(self, name: str) -> Raster:
        try:
            with warnings.catch_warnings(action="ignore"), self._store.open(name) as file:
                raster = read_raster(file)
        except TooLargeError as error:
            raise InputError(f"It {error}. Scale it down, and its image too.") from None
        except Exception as error:  # a damaged file can fail in any of the decoders' ways
            is_unknown = isinstance(error, UnidentifiedImageError)
            cause = "it is no PNG, TIFF, PFM or .npy file" if is_unknown else error
            raise InputError(f"{name} cannot be read ({cause}). Replace or remove it.") from None
        if raster.is_jpeg and not self._settings.nearest:
            fix = "Save the original as PNG or .npy"
            if self._classes:
                fix += f", or take the nearest class with data.maps.{self._task.name}.nearest: true"
            raise InputError(f"JPEG changes a map's values. {fix}.")
        if raster.pages > 1:
            self.findings.pages[name] = raster.pages
        is_opaque = raster.has_alpha and (raster.is_deep or (raster.values[..., -1] == 255).all())
        if is_opaque and raster.values.shape[-1] != self._shape[-1]:
            return replace(raster, values=raster.values[..., :-1], has_alpha=False)
        return raster


class MapFindings:
    """Collects what the user should be told about a task's maps, once all are read.

    Attributes:
        no_data: The values that the files declare to mark a pixel without data.
        turned: The photos whose EXIF tag may or may not hold for their map.
        pages: The number of pages of each map that has several.
    """

    def __init__(self, task: str) -> None:
        self._task = task
        self.no_data: set[str] = set()
        self.turned: set[str] = set()
        self.pages: dict[str, int] = {}
        self._pixels_of_extreme: Counter[float] = Counter()
        self._pixels = 0

    def add_values(self, stored: np.ndarray) -> None:
        """Count the pixels that hold one map's two lowest and two highest values."""
        self._pixels += stored.size
        for _ in range(2):
            if not stored.size:
                break
            low = stored.min()
            high = stored.max()
            is_low = stored == low
            is_high = stored == high
            counts = {low.item(): int(is_low.sum()), high.item(): int(is_high.sum())}
            self._pixels_of_extreme += Counter(counts)
            stored = stored[~(is_low | is_high)]

    def notes(self) -> list[Note]:
        """Return a message for each finding, with its level of logging."""
        notes = []
        if self.no_data:
            values = listed(sorted(self.no_data))
            notes.append(
                (logging.INFO, f"Maps of {self._task!r} declare {values} as no-data, so it is ignored.")
            )
        return notes + [(logging.WARNING, text) for text in self._warnings()]

    def _warnings(self) -> Iterator[str]:
        key = f"data.maps.{self._task}"
        if self.turned:
            yield (
                f"An EXIF tag turns some photos ({len(self.turned):,}), such as {min(self.turned)}, and their maps of "
                f"{self._task!r} have none. Set {key}.upright: true if the maps fit the photos as they are shown, or "
                "false if they follow the stored pixels."
            )
        if self.pages:
            first = min(self.pages)
            yield (
                f"Some maps of {self._task!r} ({len(self.pages):,}) have several pages, and only the first is read: "
                f"{first} has {self.pages[first]}. Save all of a map in one page."
            )
        for value in self._far_values():
            share = self._pixels_of_extreme[value] / self._pixels
            yield (
                f"In the maps of {self._task!r}, {value:g} fills {share:.1%} of the pixels, "
                f"far from all other values. If it marks a pixel without a label, add it to {key}.ignore."
            )

    def _far_values(self) -> list[float]:
        """Return the lowest and the highest value, if they are common, far from the rest, and not 0."""
        values = sorted(self._pixels_of_extreme)
        if len(values) < 5:
            return []
        reach = _FAR_SPANS * (values[-2] - values[1])
        gaps = {values[0]: values[1] - values[0], values[-1]: values[-1] - values[-2]}
        return [
            value
            for value, gap in gaps.items()
            if value and gap > reach and self._pixels_of_extreme[value] >= _MANY_PIXELS * self._pixels
        ]


def usual_size(store: Store, names: Sequence[str]) -> tuple[int, int]:
    """Return the height and width that half of the images have, or else those of the median image by area."""
    sample = names[:: len(names) // _IMAGES_SAMPLED + 1]
    sizes = sorted((_read_header(store, name).upright_size for name in sample), key=math.prod)
    commonest, count = Counter(sizes[::-1]).most_common(1)[0]
    return commonest if 2 * count >= len(sizes) else sizes[len(sizes) // 2]


def _read_header(store: Store, name: str) -> Header:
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
    """Resize a map of shape (height, width, ...). A new pixel has a label if the nearest old one has."""
    if labels.shape[:2] == tuple(size):
        return labels
    rows = _nearest_pixels(labels.shape[0], size[0])
    columns = _nearest_pixels(labels.shape[1], size[1])
    nearest = labels[rows[:, None], columns]
    if not interpolates:
        return nearest
    method = Image.Resampling.BOX if size[0] <= len(labels) else Image.Resampling.BILINEAR

    def mean(plane: np.ndarray) -> np.ndarray:
        return np.asarray(Image.fromarray(plane.astype(np.float32)).resize((size[1], size[0]), method))

    planes = np.moveaxis(np.atleast_3d(labels), -1, 0)
    labelled_share = mean(~np.isnan(planes[0]))
    weight = np.where(labelled_share > 0, labelled_share, np.nan)
    means = np.stack([mean(np.nan_to_num(plane)) / weight for plane in planes], axis=-1)
    return np.where(np.isnan(nearest), np.nan, means.reshape(nearest.shape))


def _nearest_pixels(old: int, new: int) -> np.ndarray:
    """Along one side, find the old pixel under the centre of each new one."""
    return (2 * np.arange(new) + 1) * old // (2 * new)
