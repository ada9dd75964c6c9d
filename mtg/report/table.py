"""A table of finished text, which the terminal, the page, Markdown and LaTeX each lay out."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class TextTable:
    """The first column holds names, and the others numbers. `best` is the row to stress."""

    title: str
    columns: list[str]
    rows: list[list[str]]
    note: str = ""
    best: int | None = None

    @classmethod
    def of(
        cls, title: str, columns: Mapping[str, Iterable[object]], note: str = "", best: int | None = None
    ) -> "TextTable":
        rows = [[printable(cell) for cell in row] for row in zip(*columns.values(), strict=True)]
        return cls(title, [printable(name) for name in columns], rows, printable(note), best)


def printable(text: object) -> str:
    r"""Spell out what would steer a terminal, break a line or spoil an SVG.

    >>> print(printable("a\x1b[31m"))
    a\x1b[31m
    """
    return _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), str(text))
