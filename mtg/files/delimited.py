"""CSV, TSV and lists with spaces, whose separator and decimal mark are read off the first rows."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice, pairwise
from pathlib import Path

import pandas as pd

from mtg.errors import InputError, listed
from mtg.files.cells import decimal_mark, tidy
from mtg.files.frames import SAMPLE_ROWS, ReadOptions, Row, to_frames
from mtg.files.header import split_header

log = logging.getLogger(__name__)

# A tie goes to the first: commas turn up inside cells more often than the others do.
_SEPARATORS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_DOUBTFUL = re.compile(r"[+-]?\d{1,3}([.,])\d{3}")
_CELLS_SAMPLED = 20_000
_MOST_LINES_ALIKE = 3  # so many lines of a text may each have a row's separators by chance


def read_delimited(lines: Iterator[str], path: Path, options: ReadOptions) -> Iterator[pd.DataFrame]:
    head = list(islice(lines, SAMPLE_ROWS))
    if head and (declared := _DECLARATION.fullmatch(head[0])):
        separator, head[0] = declared[1], "\n"
    else:
        separator = _separator(head) or (" " if _is_spaced(head, options) else ",")
    lines = map(str.strip, chain(head, lines)) if separator == " " else chain(head, lines)
    if separator == "\t" and options.rules.reads_unquoted_tabs:
        lines = _with_quotes_escaped(lines, _usual_tabs(head), path)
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
        rows = _with_quotes_escaped(lines, _usual_tabs(lines)) if separator == "\t" else lines
        try:
            widths = Counter(len(row) for row in csv.reader(rows, delimiter=separator) if row)
        except csv.Error:
            return 0
        width = max(widths, key=lambda width: (widths[width], width), default=1)
        return widths[width] if width > 1 else 0

    best = max(_SEPARATORS, key=agreeing_rows)
    return best if agreeing_rows(best) else None


def _usual_tabs(lines: list[str]) -> int:
    counts = Counter(line.count("\t") for line in lines if "\t" in line)
    return max(counts, key=counts.__getitem__, default=-1)


def _with_quotes_escaped(lines: Iterable[str], tabs: int, path: Path | None = None) -> Iterator[str]:
    """Many programs write tabs between cells and never quote one, so a quote mark in a line may be plain text.

    It is, if the line and the next one each have all their `tabs`, and the line is not soundly quoted on its own.
    With the file's `path`, it warns where the two lines might also be one quoted row.
    """
    doubtful = []
    for number, (line, following) in enumerate(pairwise(chain(lines, ["\t" * tabs])), 1):
        is_whole = '"' in line and line.count("\t") == tabs and following.count("\t") == tabs
        if is_whole and not _is_quoted_row([line], "\t", tabs + 1):
            if _is_quoted_row([line, following], "\t", tabs + 1):
                doubtful.append(number)
            yield (
                "\t".join('"' + cell.replace('"', '""') + '"' for cell in line.rstrip("\n").split("\t"))
                + "\n"
            )
        else:
            yield line
    if doubtful and path:
        log.warning(
            "In %s, a quote mark opens in line %s and closes in the next. Each line has all its cells, so they are "
            "read as two rows. If they are one, save the file with commas.",
            path,
            listed(doubtful),
        )


def _is_quoted_row(lines: list[str], separator: str, width: int) -> bool:
    """Say whether the lines are one row of so many cells, in which every quote closes at the end of its cell."""
    try:
        return len(next(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))) == width
    except csv.Error:
        return False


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
    of_row: list[str] = []
    doubtful = []

    def watched() -> Iterator[str]:
        nonlocal ended
        for line in lines:
            of_row.append(line)
            yield line
        ended = True

    number = 0
    try:
        for number, cells in enumerate(csv.reader(watched(), delimiter=separator, skipinitialspace=True), 1):
            if ended:  # the reader ran off the end, in search of a quote
                raise _open_quote(path, number)
            if len(of_row) > 1 and _swallows_rows(of_row, separator, len(cells)):
                doubtful.append(number)
            of_row.clear()
            yield number, cells
    except csv.Error:
        raise _open_quote(path, number + 1) from None
    if doubtful:
        log.warning(
            "In %s, a quote mark in row %s opens a cell that takes in the next lines, which look like rows. If they "
            "are, they are lost: remove the quote mark, or save the file with quoted cells.",
            path,
            listed(doubtful),
        )


def _swallows_rows(lines: list[str], separator: str, width: int) -> bool:
    """Say whether a row of several lines may be several rows, joined by a stray quote mark."""
    if not _is_quoted_row(lines, separator, width):
        return True
    return (
        width > 1
        and len(lines) > _MOST_LINES_ALIKE
        and all(line.count(separator) == width - 1 for line in lines)
    )


def _open_quote(path: Path, number: int) -> InputError:
    return InputError(
        f"In {path}, row {number} has a quote that is never closed, or a cell of over "
        f"{csv.field_size_limit():,} characters. Correct the row."
    )
