"""Lays out a model's answers as frames: wide, with a column for each task, or long, with one for each target."""

import logging
from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mtg.data.columns.task_column import TaskColumn
from mtg.data.labels import rows_by_task
from mtg.data.preprocessor import Reader
from mtg.devices import exact_float32
from mtg.errors import InputError
from mtg.layouts.layout import TAKES_NO_TASKS
from mtg.layouts.served import Prepare, ServedModels
from mtg.tasks import Task
from mtg.tasks.thresholds import decided_columns

log = logging.getLogger(__name__)

_MOST_BATCHES_READ = 16


def answer_table(
    model: ServedModels,
    reader: Reader,
    prepare: Prepare,
    probabilities: bool,
    thresholds: Mapping[str, float],
) -> "WideTable | LongTable":
    """Choose the long form if the reader gives each input's task, and the wide one otherwise."""
    column = reader.request.task_column
    if column is None:
        return WideTable(model, reader, prepare, probabilities, thresholds)
    return LongTable(model, reader, prepare, probabilities, thresholds, column)


@dataclass(frozen=True)
class WideTable:
    """Has the kept columns of the input, and then every task's answers."""

    model: ServedModels
    reader: Reader
    prepare: Prepare
    probabilities: bool
    thresholds: Mapping[str, float]

    def columns(self) -> list[str]:
        """Name the columns of a table that has no row."""
        return [task.name for task in self.model.tasks]

    def columns_of(self, tasks: Set[str]) -> list[str]:
        """Name the columns that hold only the answers of these tasks."""
        return [name for name in self.columns() if name in tasks]

    def frames(self) -> Iterator[pd.DataFrame]:
        """Run the model, and yield a frame for each batch."""
        if self.reader.request.labels is not None:
            raise InputError(TAKES_NO_TASKS)
        for kept, inputs in self.reader.batches():
            with torch.inference_mode(), exact_float32():
                answers = [answer.cpu().numpy() for answer in self.model(self.prepare(inputs))]
            columns: dict[str, np.ndarray] = {}
            for task, answer in zip(self.model.tasks, answers, strict=True):
                columns |= _columns(task, answer, self.probabilities, self.thresholds.get(task.name, np.nan))
            yield _beside_kept(kept, columns)


@dataclass(frozen=True)
class LongTable:
    """Has each input's task, the kept columns, and then that task's answers. Its model takes the inputs' tasks."""

    model: Any
    reader: Reader
    prepare: Prepare
    probabilities: bool
    thresholds: Mapping[str, float]
    task_column: TaskColumn

    def columns(self) -> list[str]:
        """Name the columns of a table that has no row."""
        return [self.task_column.name, *self.task_column.targets]

    def columns_of(self, tasks: Set[str]) -> list[str]:
        """Name the columns that hold only the answers of these tasks."""
        by_target = zip(
            self.task_column.targets, self.task_column.tasks_among(self.model.tasks).T, strict=True
        )
        names = {
            target: {self.model.tasks[task].name for task in own if task >= 0} for target, own in by_target
        }
        return [target for target, own in names.items() if own and own <= tasks]

    def frames(self) -> Iterator[pd.DataFrame]:
        """Run the model, and yield a frame for every few batches."""
        batch_size = self.reader.request.batch_size
        unknowns = self.reader.request.unknowns
        known_tasks = self.task_column.tasks_among(self.model.tasks)
        thresholds = np.array([self.thresholds.get(task.name, np.nan) for task in self.model.tasks])
        targets = [
            _TargetColumns(self.model, name, tasks, self.probabilities, thresholds)
            for name, tasks in zip(self.task_column.targets, known_tasks.T, strict=True)
        ]
        without_task = 0
        for kept, inputs in self.reader.but(batch_size=batch_size * self._batches_at_once()).batches():
            tasks = known_tasks[self.task_column.positions(kept.iloc[:, 0], unknowns)]
            columns: dict[str, np.ndarray] = {}
            for target, task in zip(targets, tasks.T, strict=True):
                answers = self.model.in_batches(inputs, task, batch_size, self.prepare)
                columns |= target.columns(answers, task)
            without_task += int((tasks < 0).all(axis=1).sum())
            frame = _beside_kept(kept, columns)
            del frame.attrs["kept"][0]  # a task's name stays text
            yield frame
        unanswered = without_task - unknowns.tasks.total()
        if unanswered:
            log.warning(
                "No answer for inputs whose task is blank, or was left out of training (%d).", unanswered
            )

    def _batches_at_once(self) -> int:
        """Several batches are read at once, so that each model gets full ones."""
        if self.reader.has_small_inputs:
            return _MOST_BATCHES_READ
        return min(len(self.model.backbones), _MOST_BATCHES_READ)


class _TargetColumns:
    """Makes one target's columns in a long table. They are the same for every batch, whichever tasks it holds."""

    def __init__(
        self, model: Any, name: str, tasks: np.ndarray, probabilities: bool, thresholds: np.ndarray
    ) -> None:
        self._model = model
        self._name = name
        self._probabilities = probabilities
        self._thresholds = thresholds  # NaN for a task that has none
        self._dtypes: dict[str, Any] = {}
        self._blocks: list[int] = []  # the first of each set of tasks whose columns are made alike
        self._block_of_task = np.full(len(model.tasks) + 1, -1)  # the last is for the task -1
        block_numbers: dict[object, int] = {}
        for index in tasks[tasks >= 0].tolist():
            task = model.tasks[index]
            key = (task.kind, task.classes) if task.handler.decodes_alike else index
            if key not in block_numbers:
                block_numbers[key] = len(self._blocks)
                self._add_block(index)
            self._block_of_task[index] = block_numbers[key]

    def columns(self, answers: Tensor, task: np.ndarray) -> dict[str, Any]:
        """Spread the answers over the columns, which are blank where an example's task has no such value."""
        columns = {name: np.full(len(task), np.nan, dtype) for name, dtype in self._dtypes.items()}
        by_block = rows_by_task(self._block_of_task[task], len(self._blocks))
        for index, rows in zip(self._blocks, by_block, strict=True):
            if len(rows):
                for name, values in self._columns_of_task(index, answers[rows], task[rows]).items():
                    columns[name][rows] = values
        return columns

    def _add_block(self, index: int) -> None:
        self._blocks.append(index)
        sample = self._model.decode(torch.zeros(1, self._model.width), torch.tensor([index]))
        for heading, column in self._columns_of_task(index, sample, np.array([index])).items():
            dtype = column.dtype if column.dtype.kind == "f" else object
            self._dtypes[heading] = np.result_type(dtype, self._dtypes.get(heading, dtype))

    def _columns_of_task(self, index: int, answers: Tensor, own: np.ndarray) -> dict[str, np.ndarray]:
        """Make the columns of rows whose `own` tasks are all like the task `index`."""
        task = replace(self._model.tasks[index], name=self._name)
        values = self._model.answers_of(index, answers).numpy()
        return _columns(task, values, self._probabilities, self._thresholds[own])


def _columns(task: Task, answers: np.ndarray, probabilities: bool, thresholds: Any) -> dict[str, np.ndarray]:
    if np.isnan(thresholds).all():
        return task.handler.columns(task, answers, probabilities)
    return decided_columns(task, answers, thresholds, probabilities)


def _beside_kept(kept: pd.DataFrame, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """Put the answers after the kept columns. A kept column that has an answer's name becomes "input:name"."""
    given = {f"input:{name}" if name in columns else name: column.array for name, column in kept.items()}
    frame = pd.DataFrame(given | columns, index=kept.index)
    frame.attrs["kept"] = list(given)
    return frame
