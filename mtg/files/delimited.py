"""CSV, TSV and lists with spaces, whose separator and decimal mark are read off the first rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

import pandas as pd

from mtg.errors import InputError
from mtg.files.cells import decimal_mark, tidy
from mtg.files.frames import SAMPLE_ROWS, ReadOptions, Row, to_frames
from mtg.files.header import split_header

# A tie goes to the first: commas turn up inside cells more often than the others do.
_SEPARATORS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_DOUBTFUL = re.compile(r"[+-]?\d{1,3}([.,])\d{3}")
_CELLS_SAMPLED = 20_000


def read_delimited(lines: Iterator[str], path: Path, options: ReadOptions) -> Iterator[pd.DataFrame]:
    head = list(islice(lines, SAMPLE_ROWS))
    if head and (declared := _DECLARATION.fullmatch(head[0])):
        separator, head[0] = declared[1], "\n"
    else:
        separator = _separator(head) or (" " if _is_spaced(head, options) else ",")
    lines = map(str.strip, chain(head, lines)) if separator == " " else chain(head, lines)
    header, rows = split_header(_rows(lines, separator, path), path, options)
    sample = list(islice(rows, max(2, _CELLS_SAMPLED // len(header))))
    decimal = decimal_mark(tidy(cell) for _, cells in sample for cell in cells)
    if decimal is None and separator == ";":
        decimal = _unproven_mark(sample, path)
    for frame in to_frames(header, chain(sample, rows), path, options, decimal=decimal or "."):
        frame.attrs["decimal"] = decimal
        yield frame


def _separator(lines: list[str]) -> str | None:
    """The one that cuts the most lines into the same number of cells."""

    def agreeing_rows(separator: str) -> int:
        try:
            widths = Counter(len(row) for row in csv.reader(lines, delimiter=separator) if row)
        except csv.Error:
            return 0
        width = max(widths, key=lambda width: (widths[width], width), default=1)
        return widths[width] if width > 1 else 0

    best = max(_SEPARATORS, key=agreeing_rows)
    return best if agreeing_rows(best) else None


def _is_spaced(lines: list[str], options: ReadOptions) -> bool:
    """Whether spaces part the cells, and not just the words of a table of one column."""
    lines = [line.strip() for line in lines if line.strip()]
    if len(lines) < 2 or tidy(lines[0]) in options.expected:
        return False
    try:
        widths = [len(row) for row in csv.reader(lines, delimiter=" ", skipinitialspace=True)]
    except csv.Error:
        return False
    usual, rows = Counter(widths).most_common(1)[0]
    return usual > 1 and rows >= 0.9 * len(widths) - 2 and (usual > 2 or widths[0] == 2)


def _unproven_mark(sample: list[Row], path: Path) -> str | None:
    """Semicolons suggest a decimal comma. Then 1.234 in a column of whole numbers may be over a thousand."""
    marks = set()
    for column in zip(*(map(tidy, cells) for _, cells in sample), strict=False):
        for (number, _), cell in zip(sample, column, strict=True):
            if doubtful := _DOUBTFUL.fullmatch(cell):
                if doubtful[1] == "." and "." not in marks and any(map(str.isdecimal, column)):
                    raise InputError(
                        f"In {path}, row {number} holds {cell!r}, where the point may mark thousands or "
                        "decimals. Save it without thousands separators, or with commas between cells."
                    )
                marks.add(doubtful[1])
    return "," if marks == {","} else None


def _rows(lines: Iterable[str], separator: str, path: Path) -> Iterator[Row]:
    ended = False

    def watched() -> Iterator[str]:
        nonlocal ended
        yield from lines
        ended = True

    number = 0
    try:
        for number, cells in enumerate(csv.reader(watched(), delimiter=separator, skipinitialspace=True), 1):
            if ended:  # the reader ran off the end, in search of a quote
                raise _open_quote(path, number)
            yield number, cells
    except csv.Error:
        raise _open_quote(path, number + 1) from None


def _open_quote(path: Path, number: int) -> InputError:
    return InputError(
        f"In {path}, row {number} has a quote that is never closed, or a cell of over "
        f"{csv.field_size_limit():,} characters. Correct the row."
    )
