"""The classes of a segmentation: by value or by colour, and their pairs under a flip."""

import re
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mtg.data.folders.store import Store
from mtg.errors import InputError, listed
from mtg.files.tables import numbers, read_table, texts

_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[^\W_]+")
_OTHER_SIDE = {"left": "right", "right": "left", "l": "r", "r": "l"}


def colour_of(given: Any) -> int | None:
    """As one number. None for what is no colour.

    >>> colour_of("#0000ff"), colour_of("0, 1, 0"), colour_of([1, 0, 0]), colour_of(7)
    (255, 256, 65536, None)
    """
    if re.fullmatch("#[0-9a-fA-F]{6}", str(given)):
        return int(given[1:], 16)
    found = re.fullmatch(r"[(\[]?(\d+)[, ]+(\d+)[, ]+(\d+)[)\]]?", str(given))
    if not found or max(map(int, found.groups())) > 255:
        return None
    return int(packed(np.array(list(map(int, found.groups()))))[0])


def packed(colours: np.ndarray) -> np.ndarray:
    """From a last axis of red, green and blue, or of grey, to one of a single number."""
    return (colours.astype(np.int64) << np.array([16, 8, 0])).sum(axis=-1, keepdims=True)


def unpacked(colours: np.ndarray) -> np.ndarray:
    return colours.astype(np.int64)[..., None] >> np.array([16, 8, 0]) & 255


def colour_names(colours: Iterable[float]) -> list[str]:
    return [f"#{int(colour):06x}" for colour in colours]


def read_colour_table(store: Store, top: str, name: str) -> dict[str, str]:
    """Names by colour, from a table with the columns r, g and b and one of names, such as class_dict.csv."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(name).expanduser()
        if inside := next((file for file in (top + name, name) if file in store.files), None):
            with store.open(inside) as file:  # it may lie in a zip file
                (path := Path(folder) / path.name).write_bytes(file.read())
        table = read_table(path)
    columns = {column.casefold(): column for column in table.columns}
    bands = [columns.get(band, columns.get(band[0])) for band in ("red", "green", "blue")]
    names = [column for column in table.columns if table[column].dtype != float]
    if None in bands or not names:
        raise InputError(f"{name} needs the columns name, r, g and b. It has: {listed(table.columns)}.")
    colours = np.column_stack([numbers(table[band]) for band in bands])
    if not ((colours >= 0) & (colours <= 255)).all() or len(np.unique(colours, axis=0)) < len(colours):
        raise InputError(f"In {name}, each row needs a colour of its own, with r, g and b from 0 to 255.")
    return dict(zip(colour_names(packed(colours)[:, 0]), texts(table[names[0]]).fillna(""), strict=True))


def mirror_classes(names: Sequence[str]) -> list[int | None]:
    """Each class's position once the image is flipped. None for one that names a side, and has no twin.

    >>> mirror_classes(["skin", "l_eye", "r_eye", "leftEar", "upright"])
    [0, 2, 1, None, 4]
    """
    words = [tuple(map(str.lower, _WORD.findall(name))) for name in names]
    positions = {some: position for position, some in enumerate(words)}
    twins = [positions.get(tuple(_OTHER_SIDE.get(word, word) for word in some)) for some in words]
    return [
        twin if {"left", "right"} & set(some) or (twin is not None and {"l", "r"} & set(some)) else position
        for position, (some, twin) in enumerate(zip(words, twins, strict=True))
    ]
