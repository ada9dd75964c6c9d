"""From cells below a header to typed columns: what all formats of table have in common."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from mtg.errors import InputError, listed
from mtg.files.cells import number_text, tidy, to_column, without_codes
from mtg.files.options import ReadOptions

# The number that an editor or a spreadsheet shows for a row, and its cells.
Row: TypeAlias = tuple[int, list[str]]

ROW_NAMES = "(row names)"
SAMPLE_ROWS = 100
_CELLS_IN_A_CHUNK = 500_000


def chunk_rows(width: int) -> int:
    return max(256, _CELLS_IN_A_CHUNK // max(width, 1))


def column_names(header: Sequence[str], path: Path | str) -> list[str]:
    names = [tidy(name) or unnamed(position) for position, name in enumerate(header)]
    repeated = [repr(name) for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(
            f"{path} has more than one column named {listed(repeated)}. Give each column its own name, "
            "in a header row."
        )
    return names


def unnamed(position: int) -> str:
    return f"(column {position + 1})"


class ByColumn(dict[str, Any]):
    """Facts for a frame's attrs, which pandas would otherwise copy for every column that is taken from it."""

    def __deepcopy__(self, memo: object) -> Self:
        return self


class FrameBuilder:
    """Types the columns of one table, a chunk at a time. The `declared` ones hold classes."""

    def __init__(
        self, names: Sequence[str], options: ReadOptions, declared: Collection[str] = (), decimal: str = "."
    ) -> None:
        self._names, self._options, self._declared, self._decimal = names, options, declared, decimal
        self._verbatim = ByColumn.fromkeys(filter(options.is_verbatim, names))
        self._met = ByColumn()  # the words that were read as missing

    def frame(self, columns: Iterable[np.ndarray | Sequence[str]], index: pd.Index) -> pd.DataFrame:
        """Each column is text, or floats from a format that stores them."""
        typed = {name: self._typed(name, cells) for name, cells in zip(self._names, columns, strict=True)}
        frame = pd.DataFrame(typed, index=index, copy=False)
        frame.attrs = {"missing": self._met, "verbatim": self._verbatim}
        return frame

    def _typed(self, name: str, cells: np.ndarray | Sequence[str]) -> np.ndarray | pd.Categorical:
        declared, missing = name in self._declared, self._options.missing
        met: set[str] = set()
        if name in self._verbatim:
            if isinstance(cells, np.ndarray):
                cells = ["" if np.isnan(number) else number_text(number) for number in cells.tolist()]
            values = np.array([tidy(cell) or None for cell in cells], dtype=object)
        elif isinstance(cells, np.ndarray):
            values, met = without_codes(cells, missing)
        else:
            values, met = to_column(
                cells, self._decimal, () if declared and not self._options.legacy else missing
            )
        if met:
            self._met.setdefault(name, set()).update(met)
        return pd.Categorical(values) if declared else values


def to_frames(
    header: Sequence[str],
    rows: Iterator[Row],
    path: Path,
    options: ReadOptions,
    declared: Collection[str] = (),
    decimal: str = ".",
) -> Iterator[pd.DataFrame]:
    """Chunks of the table, indexed by row number."""
    builder = FrameBuilder(column_names(header, path), options, declared, decimal)
    named = max((position + 1 for position, name in enumerate(header) if name), default=0)
    width = len(header)
    while True:
        # One flat list: a list for each row would keep the garbage collector busy.
        numbers, flat = [], []
        for number, cells in islice(rows, chunk_rows(width)):
            numbers.append(number)
            flat += cells if len(cells) == width else _fit(cells, number, named, width, path)
        if not numbers:
            return
        yield builder.frame((flat[at::width] for at in range(width)), pd.Index(np.array(numbers), name="row"))


def _fit(cells: list[str], number: int, named: int, width: int, path: Path) -> list[str]:
    """Allow for separators at the end of a line, in the header or in the row."""
    if len(cells) < named or any(map(tidy, cells[width:])):
        raise InputError(
            f"In {path}, row {number} has {len(cells)} cells, and the header has {named}. Complete or remove "
            "the row, and put quotes around a cell that holds the separator."
        )
    return (cells + [""] * width)[:width]
