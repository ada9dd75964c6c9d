"""Describes the inputs of a raw export, which holds the preprocessing."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import nn

from mtg.data.batch import Inputs


@dataclass(frozen=True)
class Words:
    """An input of strings, each of which stands for a number.

    Attributes:
        other: The number of any other string. None makes such a string an error.
    """

    numbers: Mapping[str, float]
    other: float | None = None


@dataclass(frozen=True)
class WrittenDates:
    """An input of dates as strings, each of which stands for its days since 1970, or for NaN if it is `missing`.

    Attributes:
        in_utc: Whether a time with a zone counts in UTC. Otherwise it counts as it is written.
        home_offset: If set, a time whose zone is over an hour from so many minutes counts in that zone.
        order: "dmy" or "mdy", if a date may also have its year last, as those of training did.
    """

    missing: frozenset[str]
    in_utc: bool
    home_offset: int | None = None
    order: str | None = None


@dataclass(frozen=True)
class RawInputs:
    """Says how raw inputs become a model's.

    Attributes:
        example: A batch of two inputs, as `encoder` takes them.
        free_axes: Those axes besides the first that may have any size.
        strings: By name, the inputs that are strings in the exported file. `encoder` gets their numbers.
        files: By the ending of its name, each file that is written beside the model.
        about: What the file's metadata says of the inputs.
    """

    example: Inputs
    encoder: nn.Module = field(default_factory=nn.Identity)
    free_axes: tuple[int, ...] = ()
    strings: Mapping[str, Words | WrittenDates] = field(default_factory=dict)
    files: Mapping[str, str] = field(default_factory=dict)
    about: Mapping[str, Any] = field(default_factory=dict)
