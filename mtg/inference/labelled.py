"""From what a user gives `test` to batches of inputs and their labels."""

import logging
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from torch import Tensor

from mtg.data import ArrayPreprocessor, PicturePreprocessor, TablePreprocessor, batch
from mtg.data.images.names import ImageNames
from mtg.data.images.store import open_store
from mtg.data.tabular.labels import label_columns, read_labels
from mtg.data.tabular.problems import all_or_some
from mtg.data.tabular.reading import Reading
from mtg.errors import InputError
from mtg.files.tables import join_chunks, read_table
from mtg.inference.inputs import InputReader, Inputs, beside, paths_of

log = logging.getLogger(__name__)

LabelSource: TypeAlias = str | Path | pd.DataFrame | pd.Series | np.ndarray | Tensor
LabelledBatches: TypeAlias = Iterator[tuple[batch.Inputs, np.ndarray]]


def labelled_batches(reader: InputReader, inputs: Inputs, labels: LabelSource | None) -> LabelledBatches:
    """The labels are a row an example and a column a task, in the user's units."""
    labels = labels.to_frame() if isinstance(labels, pd.Series) else labels
    paths = paths_of(inputs)
    inputs = inputs if paths is None else paths
    if labels is None:
        values, batches = _in_one_table(reader, inputs)
    elif paths and isinstance(reader.preprocessor, PicturePreprocessor) and is_table(labels):
        table, _, batches = named_images(reader, paths, labels, _table(reader, labels))
        values = _read(reader, table)
    else:
        values = _by_position(reader, inputs, labels)
        batches = (tensor for _, tensor in reader.batches(inputs))
    unlabelled = [
        task.name for task, own in zip(reader.stored.tasks, values.T, strict=True) if np.isnan(own).all()
    ]
    if len(unlabelled) == values.shape[1]:
        raise InputError("Every label is missing, so there is nothing to score. Check the labels.")
    if unlabelled:
        log.warning("No label, so not scored and not in the totals: %s", all_or_some(unlabelled))
    for rows, tensor in beside(pd.DataFrame(values), batches):
        yield tensor, rows.to_numpy(copy=True)


def _in_one_table(reader: InputReader, inputs: Inputs) -> tuple[np.ndarray, Iterable[batch.Inputs]]:
    sources, preprocessor = (
        [inputs] if isinstance(inputs, pd.DataFrame) else paths_of(inputs),
        reader.preprocessor,
    )
    if (
        not sources
        or preprocessor is None
        or isinstance(preprocessor, PicturePreprocessor | ArrayPreprocessor)
    ):
        raise InputError(
            "These inputs hold no labels. Give a table of them with --labels, or `labels` in Python."
        )
    if not isinstance(preprocessor, TablePreprocessor):
        values = np.concatenate([_read(reader, _table(reader, source)) for source in sources])
        return values, (tensor for _, tensor in reader.batches(inputs))
    columns = label_columns(reader.stored.tasks, reading_of(reader))
    tables = [join_chunks(preprocessor.chunks(source, columns)) for source in sources]
    values = np.concatenate([_read(reader, table) for table in tables])
    return values, (tensor for _, tensor in preprocessor.encoded(tables, reader.batch_size))


def named_images(
    reader: InputReader, paths: list[Path], labels: LabelSource, table: pd.DataFrame, repeats: bool = False
) -> tuple[pd.DataFrame, list[str], Iterable[batch.Inputs]]:
    """The rows of `table` whose image is present, and those images by name and in batches."""
    preprocessor = reader.preprocessor
    assert isinstance(preprocessor, PicturePreprocessor)
    if len(paths) != 1:
        raise InputError("Give one folder or zip file of images, in which the label table names them.")
    store = open_store(paths[0])
    index = ImageNames(store.path, store.names)
    if isinstance(labels, pd.DataFrame) and not pd.api.types.is_numeric_dtype(labels.index):
        table = table.assign(**{"(index)": labels.index.map(str)})  # it may name the images
    column = preprocessor.file_column
    column = column if column and column in table else index.guess_column(table, repeats)
    images: dict[str, None] = {}
    table = index.rows_present(table, column, images, repeats)
    if unlisted := len(store.names) - len(images):
        log.warning("Images without a row of labels are left out (%d).", unlisted)
    names = index.of_rows(table, column)
    return table, names, (tensor for _, tensor in preprocessor.decoded(names, store.open, reader.batch_size))


def _by_position(reader: InputReader, inputs: Inputs, labels: LabelSource) -> np.ndarray:
    labels = aligned(inputs, labels)
    return (
        _read(reader, _table(reader, labels))
        if is_table(labels)
        else as_array(labels, len(reader.stored.tasks))
    )


def aligned(inputs: Inputs, labels: Any) -> Any:
    """A DataFrame and its labels, or tasks, go together by their index if they have one."""
    if not (isinstance(inputs, pd.DataFrame) and isinstance(labels, pd.DataFrame | pd.Series)):
        return labels
    if labels.index.equals(index := inputs.index):
        return labels
    if not (labels.index.is_unique and index.isin(labels.index).all()):
        raise InputError("The inputs and the labels differ in their index. Give both the same one.")
    return labels.loc[index]


def as_array(labels: LabelSource, count: int) -> np.ndarray:
    wanted = f"Labels are a table, or an array of numbers with the shape (n, {count})"
    try:
        given = np.load(labels) if isinstance(labels, str | PathLike) else labels
        values = np.array(given.tolist() if isinstance(given, Tensor) else given, dtype=np.float64)
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"{wanted}, but: {error}") from None
    values = values[:, None] if values.ndim == 1 else values
    if values.shape[1:] != (count,):
        raise InputError(f"{wanted}, found {values.shape}.")
    return values


def is_table(labels: LabelSource) -> bool:
    is_file = isinstance(labels, str | PathLike)
    return isinstance(labels, pd.DataFrame) or (is_file and not str(labels).endswith(".npy"))


def reading_of(reader: InputReader) -> Reading:
    preprocessor = reader.preprocessor
    if isinstance(preprocessor, TablePreprocessor | PicturePreprocessor):
        return Reading(**preprocessor.reading)
    return Reading(reader.encoding, legacy=False)


def _table(reader: InputReader, source: object) -> pd.DataFrame:
    assert isinstance(source, str | Path | pd.DataFrame)
    reading = reading_of(reader)
    columns = set(label_columns(reader.stored.tasks, reading))
    return read_table(source, reading.options(verbatim=columns, expected=columns))


def _read(reader: InputReader, table: pd.DataFrame) -> np.ndarray:
    return read_labels(table, reader.stored.tasks, reading_of(reader))
