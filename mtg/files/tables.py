"""The one reader of tables: CSV, TSV, JSON Lines, ARFF, Parquet and xlsx, told apart by their content."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import pandas as pd

from mtg.errors import InputError
from mtg.files.arff import read_arff
from mtg.files.binary_tables import read_parquet, read_xlsx
from mtg.files.cells import numbers, texts
from mtg.files.containers import open_bytes, peek
from mtg.files.delimited import read_delimited
from mtg.files.frames import DEFAULT_OPTIONS, SAMPLE_ROWS, ReadOptions, read_frame, unnamed
from mtg.files.json_lines import is_json, read_json_rows
from mtg.files.text import is_web_page, open_text

__all__ = ["numbers", "read_chunks", "read_table", "texts"]


def read_table(path: Path | str | pd.DataFrame, options: ReadOptions = DEFAULT_OPTIONS) -> pd.DataFrame:
    """Read a table as people save it.

    A column is float64 if all its cells are plain numbers, categorical if the file declares it so, and text
    otherwise. Missing values are NaN. The index holds each row's number in the file, and a column without a
    name is called "(column 1)" and so on. Take a column through `numbers` or `texts`, which accept all three
    types.
    """
    return join_chunks(read_chunks(path, options))


def join_chunks(chunks: Iterable[pd.DataFrame]) -> pd.DataFrame:
    parts: dict[str, list[Any]] = defaultdict(list)
    rows, attrs = [], {}
    for chunk in chunks:
        rows.append(chunk.index)
        attrs, chunk.attrs = chunk.attrs, {}  # pandas would copy them for each column
        for name, column in chunk.items():
            parts[str(name)].append(column.array)
    columns = {}
    for position, name in enumerate(list(parts)):
        column = _joined(
            [pd.Series(part, copy=False) for part in parts.pop(name)], attrs.get("decimal") or "."
        )
        if name != unnamed(position) or column.notna().any():
            columns[name] = column.array
    table = pd.DataFrame(columns, index=rows[0].append(rows[1:]), copy=False)
    table.attrs = attrs
    return table


def read_chunks(
    path: Path | str | pd.DataFrame, options: ReadOptions = DEFAULT_OPTIONS
) -> Iterator[pd.DataFrame]:
    """Stream what `read_table` gives, in pieces of a bounded size. A column's type may vary between them."""
    if isinstance(path, pd.DataFrame):
        yield read_frame(path, options)
        return
    chunk = None
    for chunk in _chunks(Path(path), options):
        chunk.attrs["source"] = str(path)
        yield chunk
    if chunk is None:
        raise InputError(f"{path} has a header and no rows. Check the file.")


def _chunks(path: Path, options: ReadOptions) -> Iterator[pd.DataFrame]:
    with open_bytes(path) as file:
        signature = peek(file)[:4]
        if signature == b"\xd0\xcf\x11\xe0":
            raise InputError(f"{path} is an old or password-protected Excel file. Save it as xlsx or CSV.")
        if signature in (b"\x89PNG", b"\x93NUM") or signature.startswith(b"\xff\xd8\xff"):
            raise InputError(f"{path} is an image or an array, not a table. Give CSV, ARFF, Parquet or xlsx.")
        if reader := {b"PAR1": read_parquet, b"PK\x03\x04": read_xlsx}.get(signature):
            yield from reader(file, path, options)
            return
    with open_text(path, options.encoding) as text:
        head = list(islice(text, SAMPLE_ROWS))
        if is_web_page("".join(head)):
            raise InputError(f"{path} is a web page, not a table. Download the file again.")
        is_arff = ".arff" in map(str.lower, path.suffixes[-2:]) and path.suffix.lower() in (".arff", ".gz")
        is_arff |= any(line.lower().startswith("@relation ") for line in head)
        read = read_json_rows if is_json("".join(head)) else read_arff if is_arff else read_delimited
        yield from read(chain(head, text), path, options)


def _joined(parts: list[pd.Series], decimal: str) -> pd.Series:
    """One column from its chunks. If some hold text, the numbers in the others become text again."""
    declared = isinstance(parts[0].dtype, pd.CategoricalDtype)
    if declared:
        parts = [pd.Series(part.to_numpy()) for part in parts]
    numeric = [pd.api.types.is_numeric_dtype(part) for part in parts]
    if not all(numeric):
        parts = [
            texts(part).str.replace(".", decimal) if is_numeric else part
            for part, is_numeric in zip(parts, numeric, strict=True)
        ]
    column = pd.concat(parts, ignore_index=True)
    return column.astype("category") if declared else column
