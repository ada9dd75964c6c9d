"""From the cells of any format, or a user's DataFrame, to a frame of typed columns."""

import codecs
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import islice
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from mtg.errors import InputError, listed
from mtg.files.cells import EXACT_INTEGERS, MISSING, cell_text, number_text, tidy, to_column, without_codes
from mtg.files.rules import LATEST_RULES, ReadingRules

# The number that an editor or a spreadsheet shows for a row, and its cells.
Row: TypeAlias = tuple[int, list[str]]

ROW_NAMES = "(row names)"
SAMPLE_ROWS = 100
_CELLS_IN_A_CHUNK = 500_000

SOURCE = "the DataFrame"


@dataclass(frozen=True)
class ReadOptions:
    """
    Args:
        encoding: The encoding of text that is not Unicode.
        missing: The words for a missing value. An empty cell is always one.
        rules: The rules for reading that hold.
        verbatim: Columns, by name or glob, that stay text with only their empty cells missing.
        expected: Column names that prove a row to be the header.
        named: Further columns that the settings name. For all of these, a header's case may be off.
        as_written: Columns of classes, by name or glob, in which 2.1 is not 2.10. Unless this is None, so are
            those that the file declares.
    """

    encoding: str | None = None
    missing: Collection[str] = MISSING
    rules: ReadingRules = LATEST_RULES
    verbatim: Collection[str] = ()
    expected: Collection[str] = ()
    named: Collection[str] = ()
    as_written: Collection[str] | None = None

    def __post_init__(self) -> None:
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise InputError(
                f"Unknown encoding {self.encoding!r}. Give a name such as cp1251, latin2, shift_jis or gbk."
            ) from None

    def is_verbatim(self, name: str) -> bool:
        return _is_among(name, self.verbatim)

    def spelled(self, names: Sequence[str]) -> list[str]:
        return respelled(names, {*self.expected, *self.named, *self.verbatim})


DEFAULT_OPTIONS = ReadOptions()


def respelled(names: Sequence[str], wanted: Collection[str]) -> list[str]:
    """A header in which each wanted name that it lacks replaces the only one that differs from it just by case.

    >>> respelled(["AGE", "Dose", "DOSE"], ["age", "dose"])
    ['age', 'Dose', 'DOSE']
    """
    present, asked = Counter(map(str.casefold, names)), Counter(map(str.casefold, wanted))
    spelling = {
        name.casefold(): name for name in wanted if present[name.casefold()] == asked[name.casefold()] == 1
    }
    return [spelling.get(name.casefold(), name) for name in names]


def _is_among(name: str, patterns: Collection[str]) -> bool:
    globs = (pattern for pattern in patterns if "*" in pattern or "?" in pattern or "[" in pattern)
    return name in patterns or any(fnmatchcase(name.casefold(), glob.casefold()) for glob in globs)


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
        self._names, self._options, self._decimal = options.spelled(names), options, decimal
        self._declared = {name for name, given in zip(self._names, names, strict=True) if given in declared}
        self._verbatim = ByColumn.fromkeys(filter(options.is_verbatim, self._names))
        self._as_written = ByColumn.fromkeys(
            name
            for name in self._names
            if options.as_written is not None
            and (name in self._declared or _is_among(name, options.as_written))
        )
        self._met = ByColumn()  # the words that were read as missing

    def frame(self, columns: Iterable[np.ndarray | Sequence[str]], index: pd.Index) -> pd.DataFrame:
        """Each column is text, or floats from a format that stores them."""
        typed = {name: self._typed(name, cells) for name, cells in zip(self._names, columns, strict=True)}
        frame = pd.DataFrame(typed, index=index, copy=False)
        frame.attrs = {"missing": self._met, "verbatim": self._verbatim, "as_written": self._as_written}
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
            missing = () if declared and self._options.rules.keeps_declared_classes else missing
            values, met = to_column(cells, self._decimal, missing, name in self._as_written)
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


def name_of(column: object) -> str:
    """A column's name as text. One of several levels is joined by slashes."""
    return "/".join(filter(None, map(str, column if isinstance(column, tuple) else (column,))))


def names_of(frame: pd.DataFrame) -> list[str]:
    return column_names(list(map(name_of, frame.columns)), SOURCE)


def index_types(frame: pd.DataFrame) -> dict[str, Any]:
    """The type of each level of the index that is not a column too. An unnamed level is called ""."""
    index, columns = frame.index, set(map(str.casefold, names_of(frame)))
    levels = index.levels if isinstance(index, pd.MultiIndex) else [index]
    types = {"" if level.name is None else name_of(level.name): level.dtype for level in levels}
    return {name: dtype for name, dtype in types.items() if name.casefold() not in columns}


def read_frame(
    frame: pd.DataFrame, options: ReadOptions = DEFAULT_OPTIONS, only: Collection[str] | None = None
) -> pd.DataFrame:
    """What `read_table` would give for this data, with the frame's own index. `only` picks columns."""
    if only is None and frame.empty:
        raise InputError("The DataFrame is empty. Give one with rows and columns.")
    columns = {
        name: column
        for name, (_, column) in zip(options.spelled(names_of(frame)), frame.items(), strict=True)
        if only is None or name in only
    }
    declared = {name for name, column in columns.items() if isinstance(column.dtype, pd.CategoricalDtype)}
    table = FrameBuilder(list(columns), options, declared).frame(map(_cells, columns.values()), frame.index)
    table.attrs |= {"source": SOURCE, "header": ByColumn.fromkeys(names_of(frame))}
    return table


def _cells(column: pd.Series) -> np.ndarray | list[str]:
    if pd.api.types.is_float_dtype(column) or pd.api.types.is_integer_dtype(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
        if pd.api.types.is_float_dtype(column) or not (np.abs(values) >= EXACT_INTEGERS).any():
            return values
    cells = zip(column.astype(object).tolist(), column.isna().tolist(), strict=True)
    return ["" if absent else cell_text(cell) for cell, absent in cells]
