"""One task per example."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm

from mtg.data.batch import Batch, Inputs, OwnInputs, OwnTargets, take
from mtg.data.columns.new_labels import read_own_labels
from mtg.data.columns.task_column import TaskColumn
from mtg.data.labels import OwnLabels
from mtg.data.preprocessor import Reader
from mtg.data.request import numbered
from mtg.devices import Constant, with_gradient_of
from mtg.errors import InputError
from mtg.layouts.layout import Layout, Metrics, Prepare, Score, beside_kept
from mtg.layouts.losses import AlikeTasks, ExampleLosses, PredictionLoss
from mtg.layouts.peers import Newcomer, own_head, peer_weights
from mtg.layouts.routed import RoutedModels, TargetColumns, head_rows, own_inputs, read_rows
from mtg.layouts.served import Models
from mtg.tasks.task import Task, alike

log = logging.getLogger(__name__)

_FEWEST_FOR_BATCH_NORM = 8
_MOST_BATCHES_READ = 16


@dataclass(frozen=True)
class _OwnLosses(ExampleLosses):
    """Its one column is of each example's `task`."""

    task: Tensor
    tasks: int

    def by_task(self, values: Tensor) -> Tensor:
        total = values.new_zeros(self.tasks, *values.shape[1:-1])
        return total.index_add(0, self.task.to(values.device), values.squeeze(-1))

    def by_column(self, values: Tensor) -> Tensor:
        return values[self.task.to(values.device)][:, None]

    def add_to(self, totals: Tensor, blocks: Tensor) -> None:
        totals.flatten(0, 1).index_add_(0, blocks * self.tasks + self.task, self._with_counts()[:, 0])


class OwnExamples(Layout):
    """Each example meets only its own task's head. Outputs have the shape (batch, K, the widest task's outputs)."""

    measures_every_task = False
    runs_every_model = False
    takes_new_tasks = True
    rivals = ("embedding",)

    def __init__(self, tasks: Sequence[Task]) -> None:
        super().__init__(tasks)
        self._rows = Constant(head_rows([0, *accumulate(self.widths)][:-1], self.widths))
        self._blocks = [AlikeTasks(tasks, members) for members in alike(tasks)]
        self._example_weights = Constant(_example_weights(tasks)) if tasks[0].own_examples else None

    def description(self) -> dict[str, Any]:
        return {"own_examples": True}

    def split(self, inputs: Inputs) -> OwnInputs:
        return own_inputs(inputs)

    def joined(self, inputs: Inputs, task: Tensor | None) -> OwnInputs:
        assert task is not None
        return OwnInputs(inputs, task)

    def outputs(self, models: Models, inputs: Inputs, trains: Tensor | None) -> Tensor:
        inputs, task = self.split(inputs)
        shared, count = models.stem(inputs), len(models.heads)
        if trains is None or count == 1:
            return self._of_all(models, shared, task)
        wanted = trains[task.cpu()]
        normalises = models.training and any(
            isinstance(layer, _BatchNorm) for layer in models.backbones[0].modules()
        )
        fewest = min(_FEWEST_FOR_BATCH_NORM if normalises else 1, len(task))
        return torch.stack(
            [self._routed(models, model, shared, task, wanted[:, model], fewest) for model in range(count)],
            dim=1,
        )

    def repeated(self, outputs: Tensor, targets: OwnTargets) -> Tensor:
        return outputs[self._rows.like(outputs)[targets.task]][:, None]

    def losses(
        self, loss: PredictionLoss, outputs: Tensor, targets: OwnTargets, teachers: Tensor | None
    ) -> ExampleLosses:
        labels, task = targets.labels.to(outputs.dtype), targets.task
        teachers = None if teachers is None else teachers.index_select(0, task)[:, :, None]
        sums = torch.stack(
            [_losses(block, loss, outputs, labels, task, teachers) for block in self._blocks]
        ).sum(0)
        return _OwnLosses(sums, labels.isfinite().to(sums.dtype)[:, None], task, len(self.tasks))

    def loss_matrix(self, sums: Tensor, counts: Tensor) -> Tensor:
        """Example weights scale the gradient only.

        A mean over a task's one or two examples in the batch would give them the weight of hundreds.
        """
        means = super().loss_matrix(sums, counts)
        if self._example_weights is None:
            return means
        weights = self._example_weights.like(sums) * (counts > 0).sum() / counts.sum().clamp(min=1)
        return with_gradient_of(means.detach(), sums * weights[:, None])

    def scarce_validation(self) -> Tensor | None:
        return (
            torch.tensor([task.own_examples[1] for task in self.tasks])
            if self.tasks[0].own_examples
            else None
        )

    def of_servers(self, outputs: Tensor, assignment: Tensor, examples: OwnInputs | OwnTargets) -> Tensor:
        servers = assignment.to(outputs.device)[examples.task]
        return outputs.gather(1, servers[:, None, None].expand(-1, 1, outputs.shape[2]))

    def gather(self, served: Tensor, targets: OwnTargets) -> tuple[Any, dict[int, Tensor]]:
        return (served[:, 0].cpu(), targets.labels.cpu(), targets.task.cpu()), {}

    def metrics(
        self, tasks: Iterable[int], kept: Sequence[Any], sums: Mapping[int, Tensor], score: Score
    ) -> dict[int, Metrics]:
        outputs, labels, task = map(torch.cat, zip(*kept, strict=True))
        rows = task.argsort(stable=True).split(task.bincount(minlength=len(self.tasks)).tolist())
        return {
            index: score(self.tasks[index], outputs[rows[index], : self.widths[index]], labels[rows[index]])
            for index in tasks
        }

    def served(self, models: Models, assignment: Sequence[int]) -> RoutedModels:
        return RoutedModels(models, assignment)

    def adapted(self, reader: Reader, example: Inputs) -> Reader:
        stored = reader.reading.task_column or {"values": [task.name for task in self.tasks]}
        return reader.but(task_column=TaskColumn(**stored))

    def columns(self, reader: Reader) -> list[str]:
        column = _task_column(reader)
        return [column.name, *column.targets]

    def predictions(
        self, model: RoutedModels, reader: Reader, prepare: Prepare, probabilities: bool
    ) -> Iterator[pd.DataFrame]:
        """The input's task, the kept columns, and one column per target."""
        column, size, unanswered = _task_column(reader), reader.request.batch_size, 0
        known, unknowns = column.tasks_among(self.tasks), reader.request.unknowns
        targets = [
            TargetColumns(model, name, tasks, probabilities)
            for name, tasks in zip(column.targets, known.T, strict=True)
        ]
        # Several batches are read at once, so that each model gets full ones.
        batches = (
            _MOST_BATCHES_READ if reader.has_small_inputs else min(len(model.backbones), _MOST_BATCHES_READ)
        )
        for kept, inputs in reader.but(batch_size=size * batches).batches():
            tasks = known[column.positions(kept.iloc[:, 0], unknowns)]
            columns: dict[str, np.ndarray] = {}
            for target, task in zip(targets, tasks.T, strict=True):
                columns |= target.of(model.in_batches(inputs, task, size, prepare), task)
            unanswered += int((tasks < 0).all(axis=1).sum())
            frame = beside_kept(kept, columns)
            del frame.attrs["kept"][0]  # a task's name stays text
            yield frame
        if unanswered := unanswered - unknowns.tasks.total():
            log.warning(
                "No answer for inputs whose task is blank, or was left out of training (%d).", unanswered
            )

    def test_batches(self, reader: Reader) -> Iterator[Batch]:
        """An example for each label."""
        column, unknowns = _task_column(reader), reader.request.unknowns
        found = reader.labelled([*column.targets, column.name], len(column.targets))
        tasks = column.tasks_among(self.tasks)[column.positions(reader.tasks_of(found.labels), unknowns)]
        parts = zip(found.labels, np.split(tasks, np.cumsum(list(map(len, found.labels)))), strict=False)
        values = np.concatenate(
            [
                part
                if isinstance(part, np.ndarray)
                else read_own_labels(part, column.targets, rows, self.tasks, reader.reading, unknowns)
                for part, rows in parts
            ]
        )
        if not (known := (tasks >= 0) & ~np.isnan(values)).any():
            raise InputError(
                "Every label or task is missing, so there is nothing to score. Check the labels."
            )
        if skipped := int((tasks < 0).all(axis=1).sum()) - unknowns.tasks.total():
            log.warning(
                "Inputs whose task is blank, or was left out of training, are not scored (%d).", skipped
            )
        labels, input_of = OwnLabels(values[known], tasks[known], len(self.tasks)), known.nonzero()[0]
        labels.check(self.tasks)
        labels = labels.standardised(self.tasks)
        for rows, inputs in numbered(found.inputs, len(tasks)):
            if len(examples := np.arange(*input_of.searchsorted([rows.start, rows.stop]))):
                yield labels.batch(take(inputs, torch.from_numpy(input_of[examples] - rows.start)), examples)

    def newcomer(
        self,
        task: Task,
        loss: PredictionLoss,
        head: Any,
        peers: Sequence[int],
        features: Tensor,
        labels: Tensor,
    ) -> Newcomer:
        return own_head(task, loss, features, labels, peer_weights(head, self.tasks, peers))

    def _of_all(self, models: Models, shared: Inputs, task: Tensor) -> Tensor:
        return torch.stack(
            [self._of_model(models, model, shared, task) for model in range(len(models.heads))], dim=1
        )

    def _of_model(self, models: Models, model: int, shared: Inputs, task: Tensor) -> Tensor:
        rows = self._rows.like(task).index_select(0, task)
        return read_rows(models.heads[model], models.features_of(model, shared, task), rows)

    def _routed(
        self, models: Models, model: int, shared: Inputs, task: Tensor, wanted: Tensor, fewest: int
    ) -> Tensor:
        """Zeros for the rows that skip this model.

        Below `fewest` rows it takes others, whose loss weighs nothing: DDP expects a gradient of every model, and
        batch norm needs some rows.
        """
        count = max(int(wanted.sum()), fewest)
        rows = wanted.int().argsort(descending=True, stable=True)[:count].to(task.device)
        outputs = self._of_model(models, model, take(shared, rows), task[rows])
        return outputs.new_zeros(len(task), outputs.shape[1]).index_copy(0, rows, outputs)


def _task_column(reader: Reader) -> TaskColumn:
    assert reader.request.task_column is not None
    return reader.request.task_column


def _losses(
    block: AlikeTasks,
    loss: PredictionLoss,
    outputs: Tensor,
    labels: Tensor,
    task: Tensor,
    teachers: Tensor | None,
) -> Tensor:
    outputs = outputs[:, :, None, : block.task.outputs]
    if not block.is_all:  # another kind's outputs may overflow in this one's loss
        is_member = block.places.like(task).index_select(0, task) >= 0
        outputs, labels = (
            outputs.where(is_member[:, None, None, None], 0.0),
            labels.where(is_member, torch.nan),
        )
    return block.losses(loss, outputs, labels[:, None], task[:, None], teachers)


def _example_weights(tasks: Sequence[Task]) -> Tensor:
    """1 / √n for each of a task's n training examples, scaled to a mean of 1. A task then weighs √n in all."""
    sizes = torch.tensor([float(task.own_examples[0]) for task in tasks])
    return sizes.rsqrt() * sizes.sum() / sizes.sqrt().sum()
