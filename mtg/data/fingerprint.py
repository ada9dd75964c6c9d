"""Tells whether two runs had the same data."""

import zlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtg.data.examples import SPLITS, Examples
from mtg.data.labels import checksum
from mtg.data.seeding import seeded

_ROWS_AT_ONCE = 256
_READS_REPEATED = 16


def fingerprint_of(examples: Examples) -> dict[str, str]:
    """A checksum of each part of the data. Inputs that have a `checksum` of their own are not read."""
    stated = getattr(examples.inputs, "checksum", None)
    parts = {
        "tasks": checksum_of([(task.name, task.kind, task.classes) for task in examples.tasks]),
        "splits": checksum_of([examples.splits[name] for name in SPLITS]),
        "labels": examples.labels.checksum(),
        "inputs": stated()
        if stated
        else checksum_of([_read(examples, examples.splits[name]) for name in SPLITS]),
    }
    return {name: f"{value:08x}" for name, value in parts.items()}


def checksum_of(value: Any, start: int = 0) -> int:
    """Of arrays, images, numbers and text, in any nesting. Other objects have no stable bytes, and are skipped."""
    if isinstance(value, Mapping | list | tuple):
        for part in value.values() if isinstance(value, Mapping) else value:
            start = checksum_of(part, start)
        return start
    if isinstance(value, str | int | float):
        return zlib.crc32(ascii(value).encode(), start)
    if isinstance(value, Tensor):
        value = value.detach().cpu().to(torch.float32 if value.is_floating_point() else value.dtype).numpy()
    if not (hasattr(value, "__array__") or hasattr(value, "__array_interface__")):
        return start
    array = np.asarray(value)
    return checksum_of(array.tolist(), start) if array.dtype == object else checksum(array, start)


def repeats(read: Callable[[Any], Any], keys: Iterable[Any]) -> bool:
    """Whether reading gives the same twice. A transform with a random generator of its own does not."""
    some = [key for key, _ in zip(keys, range(_READS_REPEATED), strict=False)]
    with seeded():
        first = checksum_of([read(key) for key in some])
    with seeded():
        return first == checksum_of([read(key) for key in some])


def _read(examples: Examples, rows: np.ndarray) -> int:
    if not repeats(examples.inputs.__getitem__, rows[:, None]):
        return 0
    total = 0
    with seeded():
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            total = checksum_of(examples.inputs[rows[start : start + _ROWS_AT_ONCE]], total)
    return total
