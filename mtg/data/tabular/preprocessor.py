"""New rows for a model that was trained on a table."""

import logging
from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mtg.data.batch import Inputs
from mtg.data.columns.problems import closing_total
from mtg.data.columns.reading import Reading
from mtg.data.columns.task_column import TaskColumn
from mtg.data.preprocessor import Batches, LabelledInputs, Preprocessor, Reader
from mtg.data.raw import RawInputs
from mtg.data.request import Request
from mtg.data.tabular.features import MOST_DEVIATIONS, EncodedRows, Feature, column_of, width_of
from mtg.data.tabular.raw import raw_table
from mtg.data.tabular.vectors import with_items
from mtg.errors import InputError, listed
from mtg.files.frames import ReadOptions, read_frame
from mtg.files.tables import join_chunks, read_chunks

log = logging.getLogger(__name__)

_ROWS_CHECKED = 1000
_UNSEEN = (
    "Some rows have a category that training did not have, so their answers are guesses. The columns: %s"
)
_GAPS = (
    "Some rows lack a value that the model relies on, so their answers are guesses. Fill in the columns: %s"
)
_ZONES = (
    "Some times have another zone than in training, or only one of the two has a zone. A time without a zone, or "
    "beside none in training, is read as it is written. If that is wrong, give the zone of training. The columns: %s"
)


@dataclass(frozen=True)
class RowPreprocessor(Preprocessor):
    """Its examples are the rows of tables, and are named "file:row"."""

    def batches(self, inputs: Sequence[Path], batch_size: int) -> Iterator[tuple[list[str], Tensor]]:
        for path in inputs:
            for rows, batch in self.encoded(self.chunks(path), batch_size):
                yield [f"{path}:{row}" for row in rows.index], batch

    def chunks(self, source: Path | pd.DataFrame, verbatim: Collection[str] = ()) -> Iterator[pd.DataFrame]:
        """The table in pieces for `encoded`. The columns in `verbatim` are the text that the file holds."""
        options = self._read_options(verbatim)
        if isinstance(source, pd.DataFrame):
            return iter([read_frame(source, options, only={*options.expected, *verbatim})])
        return read_chunks(source, options)

    @abstractmethod
    def _read_options(self, verbatim: Collection[str]) -> ReadOptions:
        """They expect the columns that the model reads."""

    @abstractmethod
    def encoded(
        self, chunks: Iterable[pd.DataFrame], batch_size: int
    ) -> Iterator[tuple[pd.DataFrame, Inputs]]:
        """Batches of (the rows as they were read, what the model takes)."""


@dataclass(frozen=True)
class TablePreprocessor(RowPreprocessor):
    """Reads table files, finding the features by name. An example is named "file:row".

    >>> age = {"name": "age", "kind": "number", "marks_gaps": False, "mean": 40.0, "std": 10.0}
    >>> pd.DataFrame({"age": [50, 20]}).to_csv("new.csv", index=False)
    >>> next(TablePreprocessor([age]).batches([Path("new.csv")], 2))[1].tolist()
    [[1.0], [-2.0]]

    Args:
        features: Each feature's name and fitted encoding.
        reading: How training read its file: the encoding, the words for missing, label maps and tags.
    """

    features: list[Feature]
    reading: dict[str, Any] = field(default_factory=dict)

    @property
    def _columns(self) -> list[str]:
        return list(dict.fromkeys(map(column_of, self.features)))

    @property
    def _vector_sizes(self) -> dict[str, int]:
        return {feature["in"]: feature["of"] for feature in self.features if "in" in feature}

    @property
    def _suits_format_1(self) -> bool:
        return not (self.reading.get("tags") or any("offsets" in one or "in" in one for one in self.features))

    def _read_options(self, verbatim: Collection[str]) -> ReadOptions:
        reading, names = Reading(**self.reading), set(self._columns)
        # A declared category may be spelled like a missing value.
        spelled = [
            one["name"] for one in self.features if reading.missing_words & set(one.get("categories", ()))
        ]
        return reading.options({*verbatim, *spelled}, expected=names)

    def encoded(
        self, chunks: Iterable[pd.DataFrame], batch_size: int
    ) -> Iterator[tuple[pd.DataFrame, Tensor]]:
        reported: dict[str, set[str]] = {_UNSEEN: set(), _GAPS: set(), _ZONES: set()}
        far: dict[str, list[Any]] = {}
        chunk = None
        for chunk in chunks:
            self._check_columns(chunk)
            encoded = EncodedRows(self.features, [with_items(self._typed(chunk), self._vector_sizes)])
            for warning, names in (
                (_UNSEEN, encoded.unseen),
                (_GAPS, encoded.gaps),
                (_ZONES, encoded.other_zones),
            ):
                if new := [name for name in names if name not in reported[warning]]:
                    log.warning(warning, listed(new))
                    reported[warning].update(new)
            for name, rows in encoded.far.items():
                far.setdefault(name, []).extend(chunk.index[rows])
            for start in range(0, len(chunk), batch_size):
                stop = min(start + batch_size, len(chunk))
                yield chunk.iloc[start:stop], torch.from_numpy(encoded[np.arange(start, stop)])
        if chunk is not None and (fault := closing_total(chunk)):
            log.warning("%s", fault)
        if far:
            log.warning(
                "Some inputs lie far outside training, so their answers are guesses. Check the units, and set "
                "codes for missing with data.missing. %s",
                listed(self._far(name, rows) for name, rows in far.items()),
            )

    def looks_raw(self, rows: np.ndarray) -> bool:
        """Whether an array of the model's width plainly holds the columns' own values, not encoded ones."""
        position = 0
        for feature in self.features:
            if feature["kind"] != "category":
                values = rows[:, position]
                position += width_of(feature)
                if np.isnan(values).any() or _is_raw(values, feature["mean"], feature["std"]):
                    return True
        return not np.isin(rows[:, position:], (0, 1)).all()

    def reader_for(self, request: Request) -> Reader:
        return _TableReader(replace(self, reading=request.with_encoding(self.reading)), request)

    def _raw_inputs(self, example: Inputs) -> RawInputs:
        return raw_table(self.features, Reading(**self.reading).missing_words)

    def _column_of_each_input(self) -> list[str]:
        in_order = sorted(self.features, key=lambda feature: feature["kind"] == "category")
        return [column_of(feature) for feature in in_order for _ in range(width_of(feature))]

    def _far(self, name: str, rows: Sequence[Any]) -> str:
        seen = next(feature.get("range") for feature in self.features if feature["name"] == name)
        trained = f" (trained on {seen[0]:g} to {seen[1]:g})" if seen else ""
        return f"{name!r}{trained} in row{'s' * (len(rows) > 1)} {listed(rows)}"

    def _typed(self, chunk: pd.DataFrame) -> pd.DataFrame:
        reading, typed = Reading(**self.reading), chunk.copy(deep=False)
        for feature in self.features:
            if feature["name"] in chunk.attrs["verbatim"]:
                typed[feature["name"]] = reading.typed(
                    chunk[feature["name"]], feature.get("categories", ())
                ).array
        return typed

    def _check_columns(self, chunk: pd.DataFrame) -> None:
        if lacking := [repr(name) for name in self._columns if name not in chunk.columns]:
            raise InputError(
                f"{chunk.attrs['source']} lacks the column {listed(lacking)}, which the model was trained on. "
                f"It has: {listed(chunk.attrs.get('header', chunk.columns))}. Add or rename the column; empty "
                "cells are allowed."
            )


class RowReader(Reader):
    """For a `RowPreprocessor`. A table may hold its rows' tasks and labels."""

    has_small_inputs = True

    @cached_property
    def reading(self) -> Reading:
        return Reading(**self.preprocessor.reading)

    def _of_frame(self, frame: pd.DataFrame) -> Iterator[Inputs]:
        return self._encoded(self.preprocessor.chunks(frame))

    def _with_columns(self, path: Path, columns: Sequence[str]) -> Batches:
        return self.preprocessor.encoded(self.preprocessor.chunks(path, columns), self.request.batch_size)

    def _with_found_tasks(self, column: TaskColumn) -> Batches:
        return self._examples(column.name) if self.request.tables else super()._with_found_tasks(column)

    def _holding_labels(self, columns: Sequence[str]) -> LabelledInputs:
        tables = [join_chunks(self.preprocessor.chunks(source, columns)) for source in self.request.tables]
        return LabelledInputs(self._encoded(tables), tables) if tables else super()._holding_labels(columns)

    def _encoded(self, chunks: Iterable[pd.DataFrame]) -> Iterator[Inputs]:
        return (inputs for _, inputs in self.preprocessor.encoded(chunks, self.request.batch_size))


class _TableReader(RowReader):
    def _of_arrays(self, inputs: Any) -> Batches:
        if not isinstance(inputs, np.ndarray | Tensor):
            raise InputError(
                f"The model takes a DataFrame with the training columns, found a {type(inputs).__name__}. "
                "Give pd.DataFrame(rows), or pd.DataFrame([row]) for a single one."
            )
        return super()._of_arrays(inputs)

    def _check_array(self, array: np.ndarray | Tensor) -> None:
        advice = "Give a DataFrame with the training columns, which mtg encodes."
        if isinstance(array, np.ndarray) and array.dtype.kind not in "biuf":
            raise InputError(f"The model takes an array of numbers, found {array.dtype}. {advice}")
        if array.ndim == 0 or len(array) == 0:
            return
        if (found := tuple(array.shape[1:])) != (shape := (sum(map(width_of, self.preprocessor.features)),)):
            raise InputError(f"The model takes inputs of shape {shape}, found {found}. {advice}")
        if self.preprocessor.looks_raw(np.array(array[:_ROWS_CHECKED].tolist(), float)):
            log.warning("An array is taken as already encoded, and this one plainly is not. %s", advice)


def _is_raw(values: np.ndarray, mean: float, std: float) -> bool:
    """Beyond what the encoding gives, or far likelier under the column's own mean and spread than under 0 and 1."""
    if np.abs(values).max() > MOST_DEVIATIONS:
        return True
    as_raw = np.log(std) + ((values - mean) / std) ** 2 / 2
    # Rows that are all alike, such as zeros, say too little.
    return bool(np.median(values**2 / 2 - as_raw) * min(len(np.unique(values)), 50) > 20)
