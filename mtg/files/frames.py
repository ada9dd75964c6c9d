"""A user's DataFrame, read by the same rules as a file."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from mtg.errors import InputError
from mtg.files.cells import EXACT_INTEGERS, cell_text
from mtg.files.options import DEFAULT_OPTIONS, ReadOptions
from mtg.files.sheets import ByColumn, FrameBuilder, column_names

SOURCE = "the DataFrame"


def names_of(frame: pd.DataFrame) -> list[str]:
    """The columns' names as text. Those of several levels are joined by slashes."""
    levels = [name if isinstance(name, tuple) else (name,) for name in frame.columns]
    return column_names(["/".join(filter(None, map(str, name))) for name in levels], SOURCE)


def read_frame(
    frame: pd.DataFrame, options: ReadOptions = DEFAULT_OPTIONS, only: Collection[str] | None = None
) -> pd.DataFrame:
    """What `read_table` would give for this data, with the frame's own index. `only` picks columns."""
    if only is None and frame.empty:
        raise InputError("The DataFrame is empty. Give one with rows and columns.")
    columns = {
        name: column
        for name, (_, column) in zip(names_of(frame), frame.items(), strict=True)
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
