"""Parquet and xlsx, which need the `tables` extra."""

import logging
import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from mtg.errors import InputError, import_extra, listed
from mtg.files.cells import EXACT_INTEGERS, cell_text
from mtg.files.frames import SAMPLE_ROWS, FrameBuilder, ReadOptions, Row, chunk_rows, column_names, to_frames
from mtg.files.header import split_header

log = logging.getLogger(__name__)


def read_parquet(file: IO[bytes], path: Path, options: ReadOptions) -> Iterator[pd.DataFrame]:
    arrow, parquet = import_extra("pyarrow", "tables"), import_extra("pyarrow.parquet", "tables")

    def cells(array: Any) -> np.ndarray | list[str]:
        if arrow.types.is_integer(array.type) or arrow.types.is_floating(array.type):
            values = array.to_numpy(zero_copy_only=False).astype(float)
            if not (np.abs(values) >= EXACT_INTEGERS).any():
                return values
        return list(map(cell_text, array.to_pylist()))

    try:
        source = parquet.ParquetFile(file)
        fields = [field for field in source.schema_arrow if not field.name.startswith("__index_level_")]
        stored = [field.name for field in fields]
        names = column_names(stored, path)
        nominal = {name for name, at in zip(names, fields, strict=True) if arrow.types.is_dictionary(at.type)}
        builder, start = FrameBuilder(names, options, nominal), 1
        for batch in source.iter_batches(chunk_rows(len(names)), columns=stored):
            yield builder.frame(
                map(cells, batch.columns), pd.RangeIndex(start, start + len(batch), name="row")
            )
            start += len(batch)
    except (arrow.ArrowException, OSError) as error:
        raise InputError(
            f"{path} is a damaged or incomplete Parquet file ({error}). Copy it again."
        ) from None


def read_xlsx(file: IO[bytes], path: Path, options: ReadOptions) -> Iterator[pd.DataFrame]:
    header, rows = split_header(_first_sheet(file, path), path, options)
    # A sheet stores no empty cells at the end of a row.
    padded = ((number, cells + [""] * (len(header) - len(cells))) for number, cells in rows)
    yield from to_frames(header, padded, path, options)


def _first_sheet(file: IO[bytes], path: Path) -> Iterator[Row]:
    openpyxl = import_extra("openpyxl", "tables")

    def visible_sheets(results: bool) -> list[Any]:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which hold no data
            book = openpyxl.load_workbook(file, read_only=True, data_only=results)
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        for sheet in visible:
            sheet.reset_dimensions()  # some programs write wrong ones
        return visible

    try:
        visible = visible_sheets(results=True)
        tables = [sheet for sheet in visible if _holds_a_table(sheet)]
        if len(tables) > 1:
            log.warning(
                "%s has %d sheets with tables. Reading the first, %r.", path, len(tables), tables[0].title
            )
        sheet = (tables or visible)[0]
        # A program that writes formulas without computing them stores nothing, or 0 throughout.
        blank: set[tuple[int, int]] = set()
        zero: set[int] = set()
        nonzero: set[int] = set()
        for number, cells in enumerate(sheet.rows, 1):
            for cell in cells:
                if cell.data_type == "n" and cell is not openpyxl.cell.read_only.EMPTY_CELL:
                    if cell.value is None:
                        blank.add((cell.row, cell.column))
                    else:
                        (nonzero if cell.value else zero).add(cell.column)
            yield number, [cell_text(cell.value) for cell in cells] or [""]
        if blank or zero - nonzero:
            _report_uncomputed(
                visible_sheets(results=False)[visible.index(sheet)], blank, zero - nonzero, path
            )
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(
            f"{path} is not a readable xlsx or zip file ({error}). Copy it again, or save it as xlsx or CSV."
        ) from None


def _report_uncomputed(sheet: Any, blank: set[tuple[int, int]], zero: set[int], path: Path) -> None:
    names: dict[int, str] = {}
    found: dict[int, str] = {}
    for cell in (cell for cells in sheet.rows for cell in cells if cell.value is not None):
        if cell.data_type != "f":
            if cell.column not in found and isinstance(cell.value, str):
                names[cell.column] = cell.value
        elif (cell.row, cell.column) in blank or cell.column in zero:
            found.setdefault(cell.column, f"{names.get(cell.column, '')!r} (from {cell.coordinate})")
    if found:
        log.warning(
            "%s has formulas with no stored result, which read as empty or 0, in the column %s. Open it in a "
            "spreadsheet, recalculate and save it.",
            path,
            listed(found.values()),
        )


def _holds_a_table(sheet: Any) -> bool:
    """A sheet of notes has no two rows of several cells."""
    rows = islice(sheet.values, SAMPLE_ROWS)
    return sum(len(row) - row.count(None) > 1 for row in rows) > 1
