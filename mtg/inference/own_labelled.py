"""From what a user gives `test` to labelled batches, where each task has its own examples."""

import logging
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from mtg.data import PicturePreprocessor, TablePreprocessor, batch
from mtg.data.images.folders import label_table, task_in_path
from mtg.data.images.store import open_store
from mtg.data.labels import OwnLabels
from mtg.data.tabular.labels import read_own_labels
from mtg.data.tabular.problems import all_or_some
from mtg.errors import InputError
from mtg.files.tables import join_chunks, read_table
from mtg.inference.inputs import Batches, Inputs, beside, check_task_column, paths_of
from mtg.inference.labelled import LabelSource, aligned, as_array, is_table, named_images, reading_of
from mtg.inference.own import TaskFinder

log = logging.getLogger(__name__)

# The task of each input and target, their labels, and the inputs in batches.
_Read = tuple[np.ndarray, np.ndarray, Iterable[batch.Inputs]]


def own_batches(
    finder: TaskFinder, inputs: Inputs, labels: LabelSource | None
) -> Iterator[tuple[batch.Inputs, OwnLabels]]:
    """An example for each label."""
    paths, preprocessor = paths_of(inputs), finder.reader.preprocessor
    inputs = inputs if paths is None else paths
    if isinstance(labels, pd.Series):
        labels = labels.to_frame(finder.layout.targets[0] if labels.name is None else labels.name)
    if paths and isinstance(preprocessor, PicturePreprocessor) and (labels is None or is_table(labels)):
        tasks, values, batches = _of_images(finder, paths, labels)
    elif labels is None:
        tasks, values, batches = _in_one_table(finder, inputs)
    else:
        tasks, values, batches = _by_position(finder, inputs, labels)
    known, names = (tasks >= 0) & ~np.isnan(values), [task.name for task in finder.reader.stored.tasks]
    if not known.any():
        raise InputError("Every label or task is missing, so there is nothing to score. Check the labels.")
    if skipped := int((tasks < 0).all(axis=1).sum()):
        log.warning("Inputs whose task is blank, or was left out of training, are not scored (%d).", skipped)
    if absent := [names[task] for task in np.setdiff1d(np.arange(len(names)), tasks[known])]:
        log.warning("No label, so not scored and not in the totals: %s", all_or_some(absent))
    for part, tensors in beside(pd.DataFrame(index=range(len(tasks))), batches):
        own = part.index.to_numpy()
        rows, targets = known[own].nonzero()
        if len(rows):
            at = own[rows], targets
            yield batch.take(tensors, torch.from_numpy(rows)), OwnLabels(values[at], tasks[at], len(names))


def listed_images(finder: TaskFinder, inputs: Inputs, listing: LabelSource, keep: object = ()) -> Batches:
    """For `predict`: the images that a table names, in its order, with their tasks."""
    paths = paths_of(inputs)
    if keep or not (
        paths and isinstance(finder.reader.preprocessor, PicturePreprocessor) and is_table(listing)
    ):
        raise InputError(
            "A table of images and their tasks goes with a folder of images, and without `keep`."
        )
    table, names, batches = _listed(finder, paths, listing)
    index = pd.Index([str(paths[0] / name) for name in names], name="input")
    return beside(
        _image_tasks(finder, table, paths[0], names).set_axis(index).to_frame(finder.layout.name), batches
    )


def _in_one_table(finder: TaskFinder, inputs: Inputs) -> _Read:
    layout, preprocessor = finder.layout, finder.reader.preprocessor
    sources = [inputs] if isinstance(inputs, pd.DataFrame) else paths_of(inputs)
    if not sources or not isinstance(preprocessor, TablePreprocessor):
        raise InputError(
            "These inputs hold no labels. Give a table of them with --labels, or `labels` in Python."
        )
    tables = [join_chunks(preprocessor.chunks(source, [layout.name, *layout.targets])) for source in sources]
    names = finder.given(sum(map(len, tables)))
    if names is None:
        for table in tables:
            check_task_column(layout.name, table.attrs.get("header", table.columns))
        names = pd.concat([pd.Series(table[layout.name].array) for table in tables])
    tasks = finder.positions(names)
    by_table = zip(tables, np.split(tasks, np.cumsum(list(map(len, tables)))), strict=False)
    values = np.concatenate([_labels(finder, table, own) for table, own in by_table])
    return tasks, values, (tensor for _, tensor in preprocessor.encoded(tables, finder.reader.batch_size))


def _of_images(finder: TaskFinder, paths: list[Path], labels: LabelSource | None) -> _Read:
    if labels is None and len(finder.layout.targets) > 1:
        raise InputError("Images hold no labels. Give a table of them with --labels, or `labels` in Python.")
    listing = label_table(open_store(paths[0]), finder.layout) if labels is None else labels
    table, names, batches = _listed(finder, paths, listing)
    tasks = finder.positions(_image_tasks(finder, table, paths[0], names))
    return tasks, _labels(finder, table, tasks), batches


def _by_position(finder: TaskFinder, inputs: Inputs, labels: LabelSource) -> _Read:
    labels = aligned(inputs, labels)
    given = _table(finder, labels) if is_table(labels) else as_array(labels, len(finder.layout.targets))
    names = finder.given(len(given))
    if names is None and isinstance(given, pd.DataFrame) and finder.layout.name in given:
        names = given[finder.layout.name]
    elif names is None:
        names = pd.concat([kept.iloc[:, 0] for kept, _ in finder.batches(inputs)])
    if len(names) != len(given):
        raise InputError(
            f"There are {len(names):,} inputs and {len(given):,} rows of labels. Give a row an input."
        )
    tasks = finder.positions(names)
    values = _labels(finder, given, tasks) if isinstance(given, pd.DataFrame) else given
    return tasks, values, (tensor for _, tensor in finder.reader.batches(inputs))


def _listed(
    finder: TaskFinder, paths: list[Path], listing: LabelSource
) -> tuple[pd.DataFrame, list[str], Iterable[batch.Inputs]]:
    return named_images(finder.reader, paths, listing, _table(finder, listing), repeats=True)


def _image_tasks(finder: TaskFinder, table: pd.DataFrame, root: Path, names: list[str]) -> pd.Series:
    if (given := finder.given(len(table))) is not None:
        return given
    if finder.layout.name in table:
        return pd.Series(table[finder.layout.name].array)
    return pd.Series([task_in_path(str(root / name), finder.layout) for name in names])


def _table(finder: TaskFinder, source: object) -> pd.DataFrame:
    assert isinstance(source, str | Path | pd.DataFrame)
    columns = {finder.layout.name, *finder.layout.targets}
    return read_table(source, reading_of(finder.reader).options(verbatim=columns, expected=columns))


def _labels(finder: TaskFinder, table: pd.DataFrame, tasks: np.ndarray) -> np.ndarray:
    reader = finder.reader
    return read_own_labels(table, finder.layout.targets, tasks, reader.stored.tasks, reading_of(reader))
