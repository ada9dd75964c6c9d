"""A stored model's answers to new inputs, as a table."""

import logging
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd

from mtg.data.request import Request
from mtg.errors import listed
from mtg.files.cells import MISSING, to_column
from mtg.files.spreadsheet import write_csv, write_file
from mtg.inference.answer_tables import answer_table
from mtg.inference.stored_model import StoredModel
from mtg.layouts.served import ServedModels
from mtg.tasks import Task
from mtg.tasks.thresholds import Threshold

log = logging.getLogger(__name__)


class Predictions:
    """Iterating runs the model, and gives a frame for each batch."""

    def __init__(
        self,
        stored: StoredModel,
        model: ServedModels,
        request: Request,
        probabilities: bool,
        threshold: Threshold | None = None,
    ) -> None:
        self._tasks = model.tasks
        self._reader = stored.reader(request)
        thresholds = stored.thresholds(threshold)
        self._table = answer_table(model, self._reader, stored.preparer(model), probabilities, thresholds)
        # For each binary task with named classes, the one whose probability is predicted.
        self._positive = {
            task.name: task.classes[-1]
            for task in model.tasks
            if task.handler.label_type == "flag" and task.classes and task.name not in thresholds
        }

    def __iter__(self) -> Iterator[pd.DataFrame]:
        watched = self._table.columns_of({task.name for task in self._tasks if _is_never_negative(task)})
        negatives = np.zeros(len(watched), int)
        for frame in self._table.frames():
            negatives += (frame[watched].to_numpy(float) < 0).sum(axis=0)
            yield frame
        if negatives.any():
            log.warning(
                "Some answers are below 0, though no training label was: %s. If that cannot be, clip them at 0.",
                listed(
                    f"{name} ({count:,})" for name, count in zip(watched, negatives, strict=True) if count
                ),
            )
        self._reader.request.unknowns.warn()
        if self._positive:
            log.info(
                "Probabilities: %s", listed(f"{name} is P({label})" for name, label in self._positive.items())
            )

    def write(self, out: Path | None, escape: bool, written: list[pd.DataFrame] | None = None) -> None:
        """Write to a new file or folder, or to standard output. No frame is held, unless `written` collects them."""
        frames: Iterable[pd.DataFrame] = self._at_least_one()
        with ExitStack() as held:
            if any(task.handler.per_pixel for task in self._tasks):
                from mtg.inference.map_files import (
                    saving_maps,  # it imports SciPy, which a table does without
                )

                frames, out = held.enter_context(saving_maps(frames, self._tasks, out, self._reader))
            if written is not None:
                frames = _noted(frames, written)
            if out is None:
                write_csv(frames, sys.stdout, escape)
            else:
                write_file(frames, out, escape)

    def frame(self, out: Path | None, escape: bool) -> pd.DataFrame:
        """Give all answers as one frame. With `out`, write them too, and give them as they were written."""
        frames = list(self._at_least_one()) if out is None else []
        if out is not None:
            self.write(out, escape, frames)
        predictions = pd.concat(frames)
        for name in frames[0].attrs.get("kept", ()) if self._reader.request.paths else ():
            predictions[name] = _with_numbers(predictions[name]).array
        predictions.attrs = {"positive": self._positive}
        return predictions

    def _at_least_one(self) -> Iterator[pd.DataFrame]:
        frames = iter(self)
        first = next(frames, None)
        if first is None:
            inputs = self._reader.request.inputs
            index = inputs.index if isinstance(inputs, pd.DataFrame) else None
            first = pd.DataFrame(index=index, columns=self._table.columns())
        yield first
        yield from frames


def _is_never_negative(task: Task) -> bool:
    return task.kind == "regression" and task.options.get("never_negative", False)


def _noted(frames: Iterable[pd.DataFrame], seen: list[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    for frame in frames:
        seen.append(frame)
        yield frame


def _with_numbers(column: pd.Series) -> pd.Series:
    """A column that was kept as text, as numbers if that loses nothing."""
    values, words = to_column(column.fillna("").tolist(), ".", MISSING)
    return column if words or values.dtype == object else pd.to_numeric(column)
