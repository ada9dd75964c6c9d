"""A feature whose cells are lists of numbers, such as embeddings. Each item becomes a numeric column."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from mtg.data.columns.column import Column
from mtg.data.columns.lists import vectors_of


def item_name(column: str, position: int) -> str:
    """Name the column of a vector's item."""
    return f"{column}[{position}]"


def vector_sizes(table: pd.DataFrame, names: Iterable[str]) -> dict[str, int]:
    """Find those of these columns that hold vectors, with their lengths."""
    found = {name: vectors_of(Column.of(name, [table]), needs_brackets=True) for name in names}
    return {name: vectors.shape[1] for name, vectors in found.items() if vectors is not None}


def with_items(table: pd.DataFrame, sizes: Mapping[str, int]) -> pd.DataFrame:
    """Add a column for each item of the vectors that have these lengths."""
    items: dict[str, np.ndarray] = {}
    for name, size in sizes.items():
        column = Column.of(name, [table])
        vectors = vectors_of(column, needs_brackets=True)
        if vectors is None or vectors.shape[1] != size:
            column.refuse(
                column.filled, f"is in a column that must list {size} numbers in each cell. Correct those."
            )
            vectors = np.full((len(table), size), np.nan)
        items |= {item_name(name, position): values for position, values in enumerate(vectors.T)}
    if not items:
        return table
    joined = pd.concat([table.reset_index(drop=True), pd.DataFrame(items)], axis=1).set_axis(table.index)
    joined.attrs = table.attrs
    return joined
