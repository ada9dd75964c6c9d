"""One entry of data.maps: a per-pixel task, its classes by value or by colour, and how its files are read."""

import re
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from math import inf
from pathlib import Path
from typing import Any, cast

import numpy as np

from mtg.data.folders.store import Store
from mtg.errors import InputError, listed, unknown
from mtg.files.rules import LATEST_RULES, ReadingRules
from mtg.files.tables import numbers, read_table, texts
from mtg.tasks import Depth, Normals, PerPixelKind, PixelRegression, Segmentation, Task, kind_named
from mtg.tasks.segmentation import MAX_PIXEL_CLASSES

_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[^\W_]+")
_OTHER_SIDE = {"left": "right", "right": "left", "l": "r", "r": "l"}
_RGB_SHIFTS = np.array([16, 8, 0])


@dataclass(frozen=True)
class MapSettings:
    """Holds and checks the settings of one per-pixel task.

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
        """Build the settings from an entry of data.maps, which may give the kind alone."""
        entry = entry if isinstance(entry, Mapping) else {"kind": entry}
        known = [field.name for field in fields(cls) if field.name not in ("name", "rules")]
        unknown_keys = list(entry.keys() - known)
        if unknown_keys:
            raise unknown(f"data.maps.{name} setting", unknown_keys[0], known)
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
        for key in _settings_without_effect(kind):
            if getattr(self, key) != getattr(MapSettings, key):
                raise InputError(f"data.maps.{self.name}.{key} does not apply to {self.kind}. Remove it.")
        if isinstance(kind, Segmentation) and self.classes is None:
            raise InputError(f"data.maps.{self.name} needs `classes`: their number, or their names.")
        both = [value for value in self.class_names if value in self.ignored]
        if both and self.is_by_colour:
            raise InputError(
                f"In data.maps.{self.name}, {colour_names(both)[0]} is both a class and ignored. Keep it in one."
            )
        if both:
            raise InputError(
                f"In data.maps.{self.name}, {both[0]} is both a class and ignored. If the classes start after it, "
                f"set first_class to {both[0] + 1}. Otherwise give `classes` as names by value, without it."
            )
        self.task()  # the task checks its own classes and options

    @property
    def handler(self) -> PerPixelKind:
        """The kind of task that `kind` names."""
        return cast(PerPixelKind, kind_named(self.kind))

    @property
    def map_folder(self) -> str:
        """The name of the folder that holds the maps."""
        return self.folder or self.name

    @cached_property
    def is_by_colour(self) -> bool:
        """Whether the classes are given by colour, and not by value."""
        return bool(self._colours)

    @cached_property
    def class_names(self) -> dict[int, str]:
        """The classes' names, by their value in the files or by their colour as one number."""
        wanted = (
            f"a number from 2 to {MAX_PIXEL_CLASSES:,}, a list of names, names by value or by colour such as "
            "'#ff0000', or a table of colours"
        )
        if self.classes is None or self._colours:
            return self._colours
        if isinstance(self.classes, Mapping):
            # A stored config has the values as text.
            are_whole = all(str(value).removeprefix("-").isdecimal() for value in self.classes)
            self._require(are_whole, "classes", wanted)
            return dict(sorted((int(value), str(name)) for value, name in self.classes.items()))
        if isinstance(self.classes, list | tuple):
            return dict(enumerate(map(str, self.classes), self.first_class))
        self._require(type(self.classes) is int and 2 <= self.classes <= MAX_PIXEL_CLASSES, "classes", wanted)
        return {value: str(value) for value in range(self.first_class, self.first_class + self.classes)}

    @cached_property
    def positions(self) -> list[int]:
        """The position in the task of the class of each entry of `class_names`."""
        names = list(self.class_names.values())
        if not self.rules.merges_classes:
            return list(range(len(names)))
        places = {name: position for position, name in enumerate(dict.fromkeys(names))}
        return [places[name] for name in names]

    @cached_property
    def ignored(self) -> list[float]:
        """The values, or the colours as numbers, that mark a pixel without a label."""
        given: Any = self.handler.ignored if self.ignore is None else self.ignore
        if self.is_by_colour and given:
            is_one = _parse_colour(given) is not None or not isinstance(given, list)
            colours: list[Any] = list(map(_parse_colour, [given] if is_one else given))
            self._require(None not in colours, "ignore", "a colour or a list of them, as the classes are")
            return colours
        values = given if isinstance(given, list | tuple) else [given]
        try:
            return [float(value) for value in values if value is not None]
        except (TypeError, ValueError):
            raise self._setting_error("ignore", "a number, nan, or a list of them") from None

    def cache_key(self) -> dict[str, Any]:
        """Return the settings that tell one cache of decoded maps from another."""
        key = asdict(self)
        del key["rules"]
        # Only this rule changes the decoded maps. The caches on users' disks have it under this name.
        key["current_rules"] = self.rules.merges_classes
        return key

    def task(self) -> Task:
        """Build the task that these settings describe."""
        options = {
            key: getattr(self, key)
            for key in ("channels", "standardise")
            if getattr(self, key) != getattr(MapSettings, key)
        }
        first = np.unique(self.positions, return_index=True)[1]  # of each class's values
        values = np.array(list(self.class_names), int)[first]
        names = tuple(self.class_names[value] for value in values.tolist())
        if names and self.is_by_colour:
            options["colours"] = unpacked(values).tolist()
        elif names:
            options["values"] = values.tolist()
        mirror = [position if twin is None else twin for position, twin in enumerate(mirror_classes(names))]
        if self.rules.mirrors_classes and mirror != sorted(mirror):
            options["mirror"] = mirror
        return Task(self.name, self.kind, names, options=options)

    @cached_property
    def _colours(self) -> dict[int, str]:
        """The classes' names by colour, if `classes` gives names by colour or colours by name."""
        if not isinstance(self.classes, Mapping):
            return {}
        pairs = list(self.classes.items())
        swapped = [(value, key) for key, value in pairs]
        for candidate in (pairs, swapped):
            parsed = [(_parse_colour(colour), name) for colour, name in candidate]
            names = {colour: str(name) for colour, name in parsed if colour is not None}
            if len(names) == len(pairs):
                return names
        return {}

    def _require(self, holds: bool, key: str, wanted: str) -> None:
        if not holds:
            raise self._setting_error(key, wanted)

    def _setting_error(self, key: str, wanted: str) -> InputError:
        return InputError(f"data.maps.{self.name}.{key} must be {wanted}, found {getattr(self, key)!r}.")


def read_settings(maps: Mapping[str, Any], rules: ReadingRules = LATEST_RULES) -> list[MapSettings]:
    """Build the settings of each task in data.maps. An entry of null leaves out a task that a preset has."""
    return [MapSettings.of(str(name), entry, rules) for name, entry in maps.items() if entry is not None]


def _settings_without_effect(kind: PerPixelKind) -> list[str]:
    for_classes = ["classes", "first_class", "nearest", "any_palette"]
    for_numbers = ["scale", "channels", "standardise"]
    unused = {
        Segmentation: for_numbers,
        Normals: for_classes + for_numbers,
        Depth: [*for_classes, "channels"],
        PixelRegression: for_classes,
    }
    return unused.get(type(kind), [])


def colour_table_of(entry: Any) -> str | None:
    """Return the file of colours that an entry of data.maps gives as its classes, if it gives one."""
    classes = entry.get("classes") if isinstance(entry, Mapping) else None
    return classes if isinstance(classes, str) and Path(classes).suffix else None


def stored_entry(entry: Any, store: Store, top: str) -> Any:
    """Return an entry of data.maps as JSON holds it: with its colour table read, and text as its classes' keys."""
    file = colour_table_of(entry)
    if file:
        return entry | {"classes": _read_colour_table(store, top, file)}
    classes = entry.get("classes") if isinstance(entry, Mapping) else None
    if isinstance(classes, Mapping):
        return {**entry, "classes": {str(key): value for key, value in classes.items()}}
    return entry


def _read_colour_table(store: Store, top: str, name: str) -> dict[str, str]:
    """Read names by colour from a table with the columns r, g and b and one of names, such as class_dict.csv."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(name).expanduser()
        inside = next((file for file in (top + name, name) if file in store.files), None)
        if inside:  # it may lie in a zip file, so it is copied out
            path = Path(folder) / path.name
            with store.open(inside) as file:
                path.write_bytes(file.read())
        table = read_table(path)
    columns = {column.casefold(): column for column in table.columns}
    bands = [columns.get(band, columns.get(band[0])) for band in ("red", "green", "blue")]
    text_columns = [column for column in table.columns if table[column].dtype != float]
    if None in bands or not text_columns:
        raise InputError(f"{name} needs the columns name, r, g and b. It has: {listed(table.columns)}.")
    colours = np.column_stack([numbers(table[band]) for band in bands])
    are_in_range = ((colours >= 0) & (colours <= 255)).all()
    if not are_in_range or len(np.unique(colours, axis=0)) < len(colours):
        raise InputError(f"In {name}, each row needs a colour of its own, with r, g and b from 0 to 255.")
    class_names = texts(table[text_columns[0]]).fillna("")
    return dict(zip(colour_names(packed(colours)[:, 0]), class_names, strict=True))


def _parse_colour(given: Any) -> int | None:
    """Return a colour as one number, or None for what is no colour.

    >>> _parse_colour("#0000ff"), _parse_colour("0, 1, 0"), _parse_colour([1, 0, 0]), _parse_colour(7)
    (255, 256, 65536, None)
    """
    if re.fullmatch("#[0-9a-fA-F]{6}", str(given)):
        return int(given[1:], 16)
    match = re.fullmatch(r"[(\[]?(\d+)[, ]+(\d+)[, ]+(\d+)[)\]]?", str(given))
    if not match:
        return None
    bands = [int(band) for band in match.groups()]
    return int(packed(np.array(bands))[0]) if max(bands) <= 255 else None


def packed(colours: np.ndarray) -> np.ndarray:
    """Turn a last axis of red, green and blue, or of grey, into an axis of one number for the colour."""
    return (colours.astype(np.int64) << _RGB_SHIFTS).sum(axis=-1, keepdims=True)


def unpacked(colours: np.ndarray) -> np.ndarray:
    """Spread colours that are one number each over a new last axis of red, green and blue."""
    return (colours.astype(np.int64)[..., None] >> _RGB_SHIFTS) & 255


def colour_names(colours: Iterable[float]) -> list[str]:
    """Spell colours that are one number each in the form #ff0000."""
    return [f"#{int(colour):06x}" for colour in colours]


def mirror_classes(names: Sequence[str]) -> list[int | None]:
    """Return each class's position once the image is flipped, or None if it names a side and has no twin.

    >>> mirror_classes(["skin", "l_eye", "r_eye", "leftEar", "upright"])
    [0, 2, 1, None, 4]
    """
    words_of_class = [tuple(map(str.lower, _WORD.findall(name))) for name in names]
    positions = {words: position for position, words in enumerate(words_of_class)}
    mirrored = []
    for position, words in enumerate(words_of_class):
        twin = positions.get(tuple(_OTHER_SIDE.get(word, word) for word in words))
        names_side = "left" in words or "right" in words
        abbreviates_side = twin is not None and ("l" in words or "r" in words)
        mirrored.append(twin if names_side or abbreviates_side else position)
    return mirrored
