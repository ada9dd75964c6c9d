"""Finding a table's header: below a title, one cell short as R writes it, or nowhere."""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np

from mtg.errors import InputError, listed
from mtg.files.cells import MISSING, tidy, to_number
from mtg.files.frames import ROW_NAMES, SAMPLE_ROWS, ReadOptions, Row, unnamed

log = logging.getLogger(__name__)

_FILE_NAME = re.compile(r".+\.(jpe?g|png|webp|tiff?|bmp|gif|p[gp]m)", re.IGNORECASE)


def split_header(rows: Iterable[Row], path: Path, options: ReadOptions) -> tuple[list[str], Iterator[Row]]:
    """The header, and the rows after it that are not empty."""
    empty: list[Row] = []
    filled = _filled(rows, empty)
    sample = list(islice(filled, SAMPLE_ROWS))
    if not sample:
        raise InputError(f"{path} is empty. Give a table with a header and rows.")
    cells = [[tidy(cell) for cell in row] for _, row in sample]
    first = _below_title(cells, options)
    header, below = cells[first], cells[first + 1 :]
    if first:
        log.info("In %s, the table starts at row %d. The text above it is left out.", path, sample[first][0])
    if _has_row_names(header, below):
        log.warning(
            "The header of %s is one cell short, so each row's first cell is taken as its name.", path
        )
        header = [ROW_NAMES, *header]
    elif _is_data(header, below, options):
        header = [unnamed(position) for position in range(len(header))]
        log.warning("%s has no header row, so its columns are called %s.", path, listed(map(repr, header)))
        first -= 1

    def report_empty_rows() -> Iterator[Row]:
        start = sample[max(first, 0)][0]
        # Among several columns, a line without separators is only spacing.
        if within := [number for number, row in empty if number > start and (row or len(header) == 1)]:
            log.warning("In %s, empty rows are left out (%d): row %s.", path, len(within), listed(within))
        yield from ()

    rows = chain(sample[first + 1 :], filled, report_empty_rows())
    may_repeat = options.rules.drops_repeated_headers and len(header) > 1 and np.isnan(_numbers(header)).any()
    return header, _without_headers(rows, sample[first][1], path) if may_repeat and first >= 0 else rows


def _without_headers(rows: Iterator[Row], header: list[str], path: Path) -> Iterator[Row]:
    """Files that were joined have the header again among their rows."""
    names = list(map(tidy, header))
    repeats = []
    for row in rows:
        if row[1][-1] == header[-1] and list(map(tidy, row[1])) == names:
            repeats.append(row[0])
        else:
            yield row
    if repeats:
        log.warning("In %s, the header is repeated in row %s, which is left out.", path, listed(repeats))


def _filled(rows: Iterable[Row], empty: list[Row]) -> Iterator[Row]:
    """The rows with content. The others go to `empty`, but for those that end the file."""
    waiting: list[Row] = []
    for row in rows:
        if any(map(tidy, row[1])):
            if waiting:
                empty += waiting
                waiting = []
            yield row
        else:
            waiting.append((row[0], row[1][:1]))


def _below_title(cells: list[list[str]], options: ReadOptions) -> int:
    counts = [sum(map(bool, row)) for row in cells]
    usual = sorted(counts)[len(counts) // 2]
    first = next(position for position, count in enumerate(counts) if count > usual / 2)
    # A title may fill several cells. Then a fuller row of names follows it.
    for position in range(first + 1, min(first + 5, len(cells))):
        if not np.isnan(_numbers(cells[position])).all():
            break
        if counts[position] > counts[first] + (not cells[first][0]):
            if _is_data(cells[position], cells[position + 1 :], options):
                break
            first = position
    return first


def _has_row_names(header: list[str], below: list[list[str]]) -> bool:
    if len(below) < 2 or not all(header) or any(len(row) != len(header) + 1 for row in below):
        return False
    names = [row[0] for row in below]
    has_fractions = (np.nan_to_num(_numbers(names)) % 1).any()
    return len(set(names)) == len(names) and not has_fractions and any(row[-1] for row in below)


def _is_data(row: list[str], below: list[list[str]], options: ReadOptions) -> bool:
    """Whether the row is like those below it. Years, wavelengths and 0, 1, 2 can be names all the same."""
    if not options.rules.detects_missing_header:
        return False
    if not below or not set(options.expected).isdisjoint(row):
        return False
    if 5 * below.count(row) <= len(below):  # joined files repeat their header, now and then
        below = [other for other in below if other != row]
    alike = unlike = 0
    for cell, number, column in zip(row, _numbers(row), zip(*below, strict=False), strict=False):
        values = [value for value in column if value not in MISSING]
        if cell in MISSING or not values:
            continue
        if all(map(_FILE_NAME.fullmatch, values)):
            return bool(_FILE_NAME.fullmatch(cell))
        numbers = _numbers(values)
        numbers = numbers[np.isfinite(numbers)]
        if 2 * len(numbers) > len(values):
            if np.isnan(number):
                return False
            near = numbers.min() - np.ptp(numbers) / 2 <= number <= numbers.max() + np.ptp(numbers) / 2
            alike, unlike = alike + near, unlike + (not near)
        elif cell in values:
            alike += 1
        elif 2 * len(set(values)) <= len(values):
            unlike += 1
    steps = np.diff(_numbers([cell for cell in row if cell]))
    counts_up = len(steps) > 0 and (steps == 1).all()
    return alike >= 2 and alike > 2 * unlike and not counts_up


def _numbers(cells: Sequence[str]) -> np.ndarray:
    """With either decimal mark, and NaN for a word."""
    return np.array([to_number(cell, "." if "." in cell else ",") for cell in cells])
