"""Predicting where each task has its own examples: finding each input's task, and answering in their order."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
import torch
from pandas.api.types import is_scalar
from torch import Tensor

from mtg.data import PicturePreprocessor, TablePreprocessor, batch
from mtg.data.images.folders import task_in_path
from mtg.data.labels import rows_by_task
from mtg.data.tabular.task_column import TaskColumn
from mtg.devices import exact_float32
from mtg.errors import InputError
from mtg.files.frames import read_frame
from mtg.files.options import ReadOptions
from mtg.inference.inputs import Batches, InputReader, Inputs, paths_of
from mtg.inference.predictions import beside_kept
from mtg.models.routed import RoutedModels
from mtg.tasks import Binary, Multiclass, Regression

log = logging.getLogger(__name__)

# The task of all the inputs, or of each.
TaskNames: TypeAlias = str | int | Sequence[Any] | pd.Series | np.ndarray

_MOST_BATCHES = 16


@dataclass(frozen=True)
class TaskFinder:
    """Finds each input's task: the given `task`, or else a table's task column, or an image's folder."""

    reader: InputReader
    task: TaskNames | None = None

    @cached_property
    def layout(self) -> TaskColumn:
        stored = getattr(self.reader.preprocessor, "reading", {}).get("task_column")
        return TaskColumn(**stored or {"values": [task.name for task in self.reader.stored.tasks]})

    @cached_property
    def tasks(self) -> np.ndarray:
        """By value and target, the task's position or -1. The last row is for the value -1."""
        known, layout = {task.name: at for at, task in enumerate(self.reader.stored.tasks)}, self.layout
        rows = [
            [known.get(layout.task_name(value, one), -1) for one in layout.targets] for value in layout.values
        ]
        return np.array([*rows, [-1] * len(layout.targets)])

    def in_blocks(self) -> "TaskFinder":
        """One that reads several batches at once, so that each model gets full ones. Images take more room."""
        reader, models = self.reader, len(set(self.reader.stored.description["assignment"]))
        batches = (
            _MOST_BATCHES
            if isinstance(reader.preprocessor, TablePreprocessor)
            else min(models, _MOST_BATCHES)
        )
        return replace(self, reader=replace(reader, batch_size=reader.batch_size * batches))

    def positions(self, names: pd.Series) -> np.ndarray:
        """Shape (inputs, targets): the position of each task, or -1 where there is none."""
        codes, distinct = pd.factorize(names)
        cells = read_frame(pd.DataFrame({"task": distinct}), ReadOptions(verbatim=["task"]), ["task"])["task"]
        return self.tasks[np.append(self.layout.positions(cells), -1)[codes]]

    def given(self, count: int | None = None) -> pd.Series | None:
        """The names in `task`, for `count` inputs. None if there are none."""
        if self.task is None:
            return None
        if is_scalar(self.task):
            return pd.Series([self.task] * (count or 0))
        names = pd.Series(
            self.task.tolist() if isinstance(self.task, Tensor) else list(cast(Iterable, self.task))
        )
        if count not in (None, len(names)):
            raise InputError(
                f"There are {count:,} inputs and {len(names):,} tasks. Give one task, or one an input."
            )
        return names

    def batches(self, inputs: Inputs, keep: str | Sequence[str] = ()) -> Batches:
        """The reader's batches, whose kept columns start with the task's."""
        name, preprocessor = self.layout.name, self.reader.preprocessor
        has_names = isinstance(inputs, pd.DataFrame) or paths_of(inputs) is not None
        if self.task is None and has_names and isinstance(preprocessor, TablePreprocessor):
            yield from replace(self.reader, task_column=name).batches(inputs, keep)
            return
        if self.task is None and not (has_names and isinstance(preprocessor, PicturePreprocessor)):
            raise InputError("This model needs each input's task. Give it with --task, or `task` in Python.")
        each, done = None if is_scalar(self.task) else self.given(), 0
        for kept, part in self.reader.batches(inputs, keep):
            if self.task is None:
                names: Any = [task_in_path(path, self.layout) for path in kept.index]
            else:
                names = self.task if each is None else each.array[done : done + len(kept)]
            done += len(kept)
            if each is None or done <= len(each):
                kept = kept.drop(columns=name, errors="ignore")
                kept.insert(0, name, names)
                yield kept, part
        self.given(None if each is None else done)


def own_predictions(
    finder: TaskFinder, model: RoutedModels, batches: Batches, probabilities: bool
) -> Iterator[pd.DataFrame]:
    """The kept columns, and a column a target. `batches` may be larger than the model takes at once."""
    columns, unanswered = (
        [_Columns(model, finder, at, probabilities) for at in range(len(finder.layout.targets))],
        0,
    )
    for kept, inputs in batches:
        tasks = finder.positions(kept.iloc[:, 0])
        answered: dict[str, np.ndarray] = {}
        for target, task in zip(columns, tasks.T, strict=True):
            answered |= target.of(_answers(finder, model, inputs, task), task)
        unanswered += int((tasks < 0).all(axis=1).sum())
        frame = beside_kept(kept, answered)
        del frame.attrs["kept"][0]  # a task's name stays text
        yield frame
    if unanswered:
        log.warning("No answer for inputs whose task is blank, or was left out of training (%d).", unanswered)


@torch.inference_mode()
@exact_float32()
def _answers(finder: TaskFinder, model: RoutedModels, inputs: batch.Inputs, task: np.ndarray) -> Tensor:
    device, tasks = next(model.parameters()).device, torch.from_numpy(task.clip(min=0))
    servers = np.where(task < 0, -1, model.servers(tasks).numpy())
    outputs = torch.zeros(len(task), max(model.readout.widths))
    for own in filter(len, rows_by_task(servers, len(model.backbones))):
        for rows in torch.from_numpy(own).split(finder.reader.batch_size):
            part = finder.reader.stored.model_input(
                batch.OwnInputs(batch.take(inputs, rows), tasks[rows]), device
            )
            outputs[rows] = model.outputs(part)[:, 0].cpu()
    return model.decode(outputs, tasks)


class _Columns:
    """One target's columns. They are the same for every batch, whichever tasks it holds."""

    def __init__(self, model: RoutedModels, finder: TaskFinder, target: int, probabilities: bool) -> None:
        self._model, self._name, self._probabilities = model, finder.layout.targets[target], probabilities
        self._types: dict[str, Any] = {}
        self._blocks: list[int] = []  # the first of each set of tasks whose columns are made alike
        self._block_of = np.full(len(model.tasks) + 1, -1)
        numbers: dict[object, int] = {}
        for index in filter(lambda index: index >= 0, finder.tasks[:, target].tolist()):
            task = model.tasks[index]
            key = (
                (task.kind, task.classes) if type(task.handler) in (Binary, Multiclass, Regression) else index
            )
            if key not in numbers:
                numbers[key] = len(numbers)
                self._blocks.append(index)
                sample = model.decode(torch.zeros(1, max(model.readout.widths)), torch.tensor([index]))
                for name, column in self._of_task(index, sample).items():
                    own = column.dtype if column.dtype.kind == "f" else object
                    self._types[name] = np.result_type(own, self._types.get(name, own))
            self._block_of[index] = numbers[key]

    def of(self, answers: Tensor, task: np.ndarray) -> dict[str, Any]:
        columns = {name: np.full(len(task), np.nan, dtype) for name, dtype in self._types.items()}
        for index, rows in zip(
            self._blocks, rows_by_task(self._block_of[task], len(self._blocks)), strict=True
        ):
            for name, values in self._of_task(index, answers[rows]).items() if len(rows) else ():
                columns[name][rows] = values
        return columns

    def _of_task(self, index: int, answers: Tensor) -> dict[str, np.ndarray]:
        task = replace(self._model.tasks[index], name=self._name)
        return task.handler.columns(task, self._model.answers_of(index, answers).numpy(), self._probabilities)
