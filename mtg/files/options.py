"""What a user, or a stored model, can say about how a table is read."""

import codecs
from collections.abc import Collection
from dataclasses import dataclass
from fnmatch import fnmatchcase

from mtg.errors import InputError
from mtg.files.cells import MISSING


@dataclass(frozen=True)
class ReadOptions:
    """
    Args:
        encoding: The encoding of text that is not Unicode.
        missing: The words for a missing value. An empty cell is always one.
        legacy: Take any first row as the header, and give declared classes no special treatment.
        verbatim: Columns, by name or glob, that stay text with only their empty cells missing.
        expected: Column names that prove a row to be the header.
    """

    encoding: str | None = None
    missing: Collection[str] = MISSING
    legacy: bool = False
    verbatim: Collection[str] = ()
    expected: Collection[str] = ()

    def __post_init__(self) -> None:
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise InputError(
                f"Unknown encoding {self.encoding!r}. Give a name such as cp1251, latin2, shift_jis or gbk."
            ) from None

    def is_verbatim(self, name: str) -> bool:
        return name in self.verbatim or any(fnmatchcase(name, pattern) for pattern in self.verbatim)


DEFAULT_OPTIONS = ReadOptions()
