"""One entry of data.maps: a per-pixel task, and how its files are read."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from math import inf
from pathlib import Path
from typing import Any, cast

import numpy as np

from mtg.data.dense.classes import colour_names, colour_of, mirror_classes, read_colour_table, unpacked
from mtg.data.folders.store import Store
from mtg.errors import InputError, unknown
from mtg.files.rules import LATEST_RULES, ReadingRules
from mtg.tasks import Depth, Normals, PerPixelKind, PixelRegression, Segmentation, Task, kind_named
from mtg.tasks.segmentation import MAX_PIXEL_CLASSES


@dataclass(frozen=True)
class MapSettings:
    """
    Args:
        name: The task's name.
        kind: segmentation, depth, normals, pixel_regression, or the class path of a `PerPixelKind`.
        folder: Holds the maps. By default, it has the task's name.
        classes: Their number, their names in order, or names by the value or the colour in the files. Values of one
            name are one class.
        first_class: The value of the first class, where `classes` is a number or a list.
        ignore: The values that mark a pixel without a label, which may include nan. By default, the kind's.
        mask: A folder of maps that are 0 where a pixel has no label.
        scale: Multiplies the files' values, as 0.001 does for millimetres.
        channels: The values in one pixel's label.
        standardise: Divide the loss by the labels' standard deviation.
        ending: What follows the image's name in its map's, where there are several maps for an image.
        nearest: Give a pixel the class whose value or colour is nearest, for soft edges and JPEG.
        upright: Whether maps fit their photos as they are shown, or else as they are stored, before an EXIF tag turns
            them. By default they are taken to be upright, with a warning.
        any_palette: Take a palette's indices as they are, even if files give them different colours.
        rules: The rules for reading that hold. They are no setting of a task.
    """

    name: str
    kind: str
    folder: str | None = None
    classes: Any = None
    first_class: int = 0
    ignore: Any = None
    mask: str | None = None
    scale: float = 1.0
    channels: int = 1
    standardise: bool = True
    ending: str | None = None
    nearest: bool = False
    upright: bool | None = None
    any_palette: bool = False
    rules: ReadingRules = LATEST_RULES

    @classmethod
    def of(cls, name: str, entry: Any, rules: ReadingRules) -> "MapSettings":
        """From the config, which may give the kind alone."""
        entry = entry if isinstance(entry, Mapping) else {"kind": entry}
        known = [field.name for field in fields(cls)[1:-1]]
        for key in entry.keys() - known:
            raise unknown(f"data.maps.{name} setting", key, known)
        if not isinstance(entry.get("kind"), str):
            raise InputError(
                f"data.maps.{name} needs a kind: segmentation, depth, normals or pixel_regression."
            )
        return cls(name, **entry, rules=rules)

    def __post_init__(self) -> None:
        kind = self.handler
        self._require(
            isinstance(kind, PerPixelKind), "kind", "segmentation, depth, normals or pixel_regression"
        )
        for key in ("folder", "mask"):
            self._require(isinstance(getattr(self, key), str | None), key, "a folder's name")
        self._require(type(self.first_class) is int, "first_class", "a whole number")
        self._require(type(self.channels) is int and self.channels >= 1, "channels", "a whole number from 1")
        self._require(type(self.scale) in (int, float) and 0 < self.scale < inf, "scale", "a number above 0")
        self._require(isinstance(self.ending, str | None), "ending", "text, in quotes if it has only digits")
        for key in ("standardise", "nearest", "any_palette"):
            self._require(isinstance(getattr(self, key), bool), key, "true or false")
        self._require(isinstance(self.upright, bool | None), "upright", "true or false")
        for key in _without_effect(kind):
            if getattr(self, key) != getattr(MapSettings, key):
                raise InputError(f"data.maps.{self.name}.{key} does not apply to {self.kind}. Remove it.")
        if isinstance(kind, Segmentation) and self.classes is None:
            raise InputError(f"data.maps.{self.name} needs `classes`: their number, or their names.")
        if (both := [value for value in self.class_names if value in self.ignored]) and self.is_by_colour:
            raise InputError(
                f"In data.maps.{self.name}, {colour_names(both)[0]} is both a class and ignored. Keep it in one."
            )
        if both:
            raise InputError(
                f"In data.maps.{self.name}, {both[0]} is both a class and ignored. If the classes start after it, "
                f"set first_class to {both[0] + 1}. Otherwise give `classes` as names by value, without it."
            )
        self.task()

    @property
    def handler(self) -> PerPixelKind:
        return cast(PerPixelKind, kind_named(self.kind))

    @property
    def map_folder(self) -> str:
        return self.folder or self.name

    @cached_property
    def is_by_colour(self) -> bool:
        return bool(self._colours)

    @cached_property
    def class_names(self) -> dict[int, str]:
        """By the value in the files, or the colour as one number."""
        wanted = (
            f"a number from 2 to {MAX_PIXEL_CLASSES:,}, a list of names, names by value or by colour such as "
            "'#ff0000', or a table of colours"
        )
        if self.classes is None or self._colours:
            return self._colours
        if isinstance(self.classes, Mapping):
            # A stored config has the values as text.
            self._require(
                all(str(value).removeprefix("-").isdecimal() for value in self.classes), "classes", wanted
            )
            return dict(sorted((int(value), str(name)) for value, name in self.classes.items()))
        if isinstance(self.classes, list | tuple):
            return dict(enumerate(map(str, self.classes), self.first_class))
        self._require(type(self.classes) is int and 2 <= self.classes <= MAX_PIXEL_CLASSES, "classes", wanted)
        return {value: str(value) for value in range(self.first_class, self.first_class + self.classes)}

    @cached_property
    def positions(self) -> list[int]:
        """For each of `class_names`, its class's position in the task."""
        names = list(self.class_names.values())
        places = {name: position for position, name in enumerate(dict.fromkeys(names))}
        return [places[name] for name in names] if self.rules.merges_classes else list(range(len(names)))

    @cached_property
    def ignored(self) -> list[float]:
        given: Any = self.handler.ignored if self.ignore is None else self.ignore
        if self.is_by_colour and given:
            is_one = colour_of(given) is not None or not isinstance(given, list)
            colours: list[Any] = list(map(colour_of, [given] if is_one else given))
            self._require(None not in colours, "ignore", "a colour or a list of them, as the classes are")
            return colours
        try:
            return [
                float(value)
                for value in (given if isinstance(given, list | tuple) else [given])
                if value is not None
            ]
        except (TypeError, ValueError):
            raise self._wrong("ignore", "a number, nan, or a list of them") from None

    def cache_key(self) -> dict[str, Any]:
        """Return the settings that tell one cache of decoded maps from another."""
        key = asdict(self)
        del key["rules"]
        # Only this rule changes the decoded maps. The caches on users' disks have it under this name.
        key["current_rules"] = self.rules.merges_classes
        return key

    def task(self) -> Task:
        options = {
            key: getattr(self, key)
            for key in ("channels", "standardise")
            if getattr(self, key) != getattr(MapSettings, key)
        }
        first = np.unique(self.positions, return_index=True)[1]  # of each class's values
        values = np.array(list(self.class_names), int)[first]
        names = tuple(self.class_names[value] for value in values.tolist())
        if names:
            options |= (
                {"colours": unpacked(values).tolist()} if self.is_by_colour else {"values": values.tolist()}
            )
        mirror = [position if twin is None else twin for position, twin in enumerate(mirror_classes(names))]
        if self.rules.mirrors_classes and mirror != sorted(mirror):
            options["mirror"] = mirror
        return Task(self.name, self.kind, names, options=options)

    @cached_property
    def _colours(self) -> dict[int, str]:
        """Names by colour, which may be given the other way round."""
        pairs = list(self.classes.items()) if isinstance(self.classes, Mapping) else []
        for some in (pairs, [pair[::-1] for pair in pairs]):
            found = {colour: str(name) for key, name in some if (colour := colour_of(key)) is not None}
            if len(found) == len(pairs):
                return found
        return {}

    def _require(self, holds: bool, key: str, wanted: str) -> None:
        if not holds:
            raise self._wrong(key, wanted)

    def _wrong(self, key: str, wanted: str) -> InputError:
        return InputError(f"data.maps.{self.name}.{key} must be {wanted}, found {getattr(self, key)!r}.")


def read_settings(maps: Mapping[str, Any], rules: ReadingRules = LATEST_RULES) -> list[MapSettings]:
    """An entry of null leaves out a task that a preset has."""
    return [MapSettings.of(str(name), entry, rules) for name, entry in maps.items() if entry is not None]


def _without_effect(kind: PerPixelKind) -> list[str]:
    classes, numbers = (
        ["classes", "first_class", "nearest", "any_palette"],
        ["scale", "channels", "standardise"],
    )
    unused = {
        Segmentation: numbers,
        Normals: classes + numbers,
        Depth: [*classes, "channels"],
        PixelRegression: classes,
    }
    return unused.get(type(kind), [])


def colour_table_of(entry: Any) -> str | None:
    classes = entry.get("classes") if isinstance(entry, Mapping) else None
    return classes if isinstance(classes, str) and Path(classes).suffix else None


def stored_entry(entry: Any, store: Store, top: str) -> Any:
    """An entry of data.maps as JSON holds it: with its colour table read, and text as its classes' keys."""
    if file := colour_table_of(entry):
        return entry | {"classes": read_colour_table(store, top, file)}
    if isinstance(entry, Mapping) and isinstance(classes := entry.get("classes"), Mapping):
        return {**entry, "classes": {str(key): value for key, value in classes.items()}}
    return entry
