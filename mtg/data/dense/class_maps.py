"""From a segmentation's stored pixels to the positions of their classes."""

import re

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from mtg.data.dense.settings import MapSettings, colour_names, packed, unpacked
from mtg.data.folders.store import Store
from mtg.data.images.rasters import Raster
from mtg.errors import InputError, listed

_WHITE = 255


class ClassReader:
    """It remembers earlier maps, since some faults show only between files."""

    def __init__(self, settings: MapSettings, store: Store) -> None:
        self._settings, self._store, self._key = settings, store, f"data.maps.{settings.name}"
        self._positions = dict.fromkeys(settings.ignored, np.nan) | dict(
            zip(settings.class_names, settings.positions, strict=True)
        )
        self._colours: dict[
            int, tuple[int, str]
        ] = {}  # of each index in a palette, and the first file with it
        self._indices: dict[int, tuple[int, str]] = {}  # and the other way round
        self._first_with: dict[int, str] = {}  # 1 and white, in maps of two classes

    def positions(self, raster: Raster, known: np.ndarray, name: str) -> np.ndarray:
        """Of the `known` pixels, with the shape (pixels, 1). An ignored one is NaN."""
        pixels, distinct = pd.factorize(self._values(raster, known, name), use_na_sentinel=False)
        values = distinct.tolist()
        if raster.values.dtype != bool:
            values = self._without_white(values, name)
        if self._settings.nearest:
            values = self._nearest(distinct)
        ignores_nan = np.isnan(self._settings.ignored).any()
        if strays := [
            value
            for value in values
            if value not in self._positions and not (ignores_nan and np.isnan(value))
        ]:
            raise InputError(self._refusal(sorted(strays), np.isin(distinct, strays)[pixels].mean(), raster))
        return np.array([self._positions.get(value, np.nan) for value in values])[pixels, None]

    def _values(self, raster: Raster, known: np.ndarray, name: str) -> np.ndarray:
        """A number for each pixel: its value, or its colour."""
        stored = (raster.in_colours() if self._settings.is_by_colour else raster).values[known]
        if stored.dtype == bool:
            is_white = self._settings.is_by_colour or (
                _WHITE in self._settings.class_names and 1 not in self._settings.class_names
            )
            stored = stored * np.uint8(_WHITE if is_white else 1)
        is_colour = stored.dtype == np.uint8 and stored.shape[1] in (3, 4)
        if self._settings.is_by_colour and (is_colour or (stored.dtype == np.uint8 and stored.shape[1] == 1)):
            return packed(stored[:, :3])[:, 0]
        if self._settings.is_by_colour or not np.array_equal(
            stored, stored[:, :1].repeat(stored.shape[1], 1), True
        ):
            if (
                is_colour and self._settings.nearest and np.ptp(stored[:, :3], axis=1).max() < 32
            ):  # a JPEG's grey
                return stored[:, :3].mean(axis=1)
            raise InputError(self._not_indices(stored, is_colour))
        if raster.palette is not None and not self._settings.any_palette:
            self._check_palette(raster.palette, np.unique(stored), name)
        return stored[:, 0].astype(np.float32) if stored.dtype == np.float16 else stored[:, 0]

    def _without_white(self, values: list[float], name: str) -> list[float]:
        """With the classes 0 and 1, white is 1, as long as no map holds a 1 beside it."""
        if (
            self._positions.keys() != {0, 1}
            or self._settings.is_by_colour
            or not set(values) <= {0, 1, _WHITE}
        ):
            return values
        for value in {1, _WHITE}.intersection(values):
            self._first_with.setdefault(value, name)
        if len(self._first_with) > 1:
            raise InputError(
                f"{self._first_with[1]} holds 1, and {self._first_with[_WHITE]} holds {_WHITE}. Say what {_WHITE} is, "
                f"with `ignore` or `classes` in {self._key}."
            )
        return [min(value, 1) for value in values]

    def _nearest(self, values: np.ndarray) -> list[float]:
        declared = np.array([value for value in self._positions if np.isfinite(value)])
        spread = unpacked if self._settings.is_by_colour else lambda numbers: numbers.astype(float)[:, None]
        nearest = declared[KDTree(spread(declared)).query(np.nan_to_num(spread(values)))[1]]
        return np.where(np.isfinite(values), nearest, values).tolist()

    def _check_palette(self, palette: np.ndarray, indices: np.ndarray, name: str) -> None:
        for index, colour in zip(indices.tolist(), packed(palette[indices])[:, 0].tolist(), strict=True):
            colour_before, file = self._colours.setdefault(index, (colour, name))
            index_before, other = self._indices.setdefault(colour, (index, name))
            if colour_before != colour:
                now, before = colour_names([colour, colour_before])
                fault = f"index {index} is {now} here, and {before} in {file}"
            elif index_before != index and packed(palette[index_before])[0] != colour:
                fault = f"{colour_names([colour])[0]} is index {index} here, and {index_before} in {other}"
            else:
                continue
            raise InputError(
                f"The palettes disagree: {fault}. If the colours are the classes, give `classes` by colour in "
                f"{self._key}, as in {_example(list(self._indices))}. If the indices are, set `any_palette: true`."
            )

    def _refusal(self, strays: list[float], share: float, raster: Raster) -> str:
        values = list(self._settings.class_names)
        if self._settings.is_by_colour:
            found, declared = listed(colour_names(strays)), listed(colour_names(values))
        else:
            found = listed(f"{value:g}" for value in strays)
            declared = f"{values[0]} to {values[-1]}" if np.ptp(values) < len(values) else listed(values)
        is_between = self._settings.is_by_colour or min(values) < strays[0] <= strays[-1] < max(values)
        soft = " If these are soft edges, take the nearest class with `nearest: true`." if is_between else ""
        if raster.palette is not None and not self._settings.is_by_colour:
            soft = " These are a palette's indices. To go by its colours, give `classes` by colour."
        return (
            f"It holds {found}, in {share:.1%} of its pixels, and the classes of {self._settings.name!r} are "
            f"{declared}. Set `classes`, `first_class` or `ignore` in {self._key}.{soft}"
        )

    def _not_indices(self, stored: np.ndarray, is_colour: bool) -> str:
        if not is_colour:
            return f"It has {stored.shape[1]} channels of {stored.dtype}. Save each class as one number or colour."
        colours = pd.Series(packed(stored[:, :3])[:, 0]).value_counts().index.tolist()
        tables = [
            name for name in self._store.files if re.search(r"(class|colou?r|label)[^/]*\.csv$", name.lower())
        ]
        table = f"a table of name, r, g and b{f', such as {tables[0]}' if tables else ''}"
        return (
            f"It is a colour picture, of {listed(colour_names(colours))}. Give `classes` by colour in {self._key}, as "
            f"in {_example(colours)}, or as {table}."
        )


def _example(colours: list[int]) -> str:
    return (
        "{"
        + ", ".join(f'"{colour}": name{at}' for at, colour in enumerate(colour_names(colours[:3]), 1))
        + "}"
    )
