"""The layout in which each example belongs to one task."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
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
from mtg.layouts.layout import Layout, Metrics, Score
from mtg.layouts.losses import AlikeTasks, ExampleLosses, PredictionLoss
from mtg.layouts.peers import NewTaskFit, own_head, peer_weights
from mtg.layouts.routed import RoutedModels, head_rows, own_inputs, read_rows
from mtg.layouts.served import Models, Serving
from mtg.tasks.task import Task, alike

log = logging.getLogger(__name__)

_FEWEST_FOR_BATCH_NORM = 8


@dataclass(frozen=True)
class _OwnLosses(ExampleLosses):
    """Holds a batch's losses in one column, which is that of each example's own `task`."""

    task: Tensor
    task_count: int

    def by_task(self, values: Tensor) -> Tensor:
        total = values.new_zeros(self.task_count, *values.shape[1:-1])
        return total.index_add(0, self.task.to(values.device), values.squeeze(-1))

    def by_column(self, values: Tensor) -> Tensor:
        return values[self.task.to(values.device)][:, None]

    def add_to(self, totals: Tensor, blocks: Tensor) -> None:
        totals.flatten(0, 1).index_add_(0, blocks * self.task_count + self.task, self._with_counts()[:, 0])


class OwnExamples(Layout):
    """Each example meets only its own task's head. Outputs have the shape (batch, K, the widest task's outputs)."""

    shares_examples = False

    def __init__(self, tasks: Sequence[Task]) -> None:
        super().__init__(tasks)
        starts = [0, *accumulate(self.widths[:-1])]
        self._head_rows = Constant(head_rows(starts, self.widths, max(self.widths)))
        self._blocks = [AlikeTasks(tasks, members) for members in alike(tasks)]
        self._example_weights = Constant(_example_weights(tasks)) if tasks[0].own_examples else None

    # Heads

    def split_task_ids(self, inputs: Inputs) -> OwnInputs:
        return own_inputs(inputs)

    def attach_task_ids(self, inputs: Inputs, task_ids: Tensor | None) -> OwnInputs:
        assert task_ids is not None
        return OwnInputs(inputs, task_ids)

    def outputs(self, models: Models, inputs: Inputs, trains: Tensor | None) -> Tensor:
        inputs, task = self.split_task_ids(inputs)
        shared = models.stem(inputs)
        if trains is None or len(models.heads) == 1:
            return self._outputs_of_all(models, shared, task).flatten(0, 1)
        wanted = trains[task.cpu()]
        fewest = min(_fewest_rows(models), len(task))
        by_model = [
            self._routed_outputs(models, model, shared, task, wanted[:, model], fewest)
            for model in range(len(models.heads))
        ]
        return torch.stack(by_model, dim=2).flatten(0, 1)

    def _outputs_of_all(self, models: Models, shared: Inputs, task: Tensor) -> Tensor:
        """Give outputs of shape (batch, members, K, outputs)."""
        by_model = [self._outputs_of(models, model, shared, task) for model in range(len(models.heads))]
        return torch.stack(by_model, dim=2)

    def _outputs_of(self, models: Models, model: int, shared: Inputs, task: Tensor) -> Tensor:
        rows = self._head_rows.like(task).index_select(0, task)
        features = models.features_of(model, shared, task)
        return read_rows(models.heads[model], features, rows, models._answers_per_example)

    def _routed_outputs(
        self, models: Models, model: int, shared: Inputs, task: Tensor, wanted: Tensor, fewest: int
    ) -> Tensor:
        """Run one model on the `wanted` rows, and give zeros for the rest.

        Below `fewest` rows it takes others, whose loss weighs nothing: DDP expects a gradient of every model, and
        batch norm needs some rows.
        """
        count = max(int(wanted.sum()), fewest)
        rows = wanted.int().argsort(descending=True, stable=True)[:count].to(task.device)
        outputs = self._outputs_of(models, model, take(shared, rows), task[rows])
        return outputs.new_zeros(len(task), *outputs.shape[1:]).index_copy(0, rows, outputs)

    def repeat_outputs(self, outputs: Tensor, targets: OwnTargets) -> Tensor:
        return outputs[self._head_rows.like(outputs)[targets.task]][:, None]

    def fit_new_task(
        self,
        task: Task,
        loss: PredictionLoss,
        head: Any,
        peers: Sequence[int],
        features: Tensor,
        labels: Tensor,
    ) -> NewTaskFit:
        return own_head(task, loss, features, labels, peer_weights(head, self.tasks, peers))

    # Losses

    def losses(
        self, loss: PredictionLoss, outputs: Tensor, targets: OwnTargets, teachers: Tensor | None
    ) -> ExampleLosses:
        labels = targets.labels.to(outputs.dtype)
        if teachers is not None:
            teachers = teachers.index_select(0, targets.task)[:, :, None]
        by_block = [
            _block_losses(block, loss, outputs, labels, targets.task, teachers) for block in self._blocks
        ]
        sums = torch.stack(by_block).sum(0)
        return _OwnLosses(sums, labels.isfinite().to(sums.dtype)[:, None], targets.task, len(self.tasks))

    def loss_matrix(self, sums: Tensor, counts: Tensor) -> Tensor:
        """Give the means, with a gradient in which each example has a weight that does not depend on the batch.

        A mean over a task's one or two examples in the batch would give them the weight of hundreds.
        """
        means = super().loss_matrix(sums, counts)
        if self._example_weights is None:
            return means
        weights = self._example_weights.like(sums) * (counts > 0).sum() / counts.sum().clamp(min=1)
        return with_gradient_of(means.detach(), sums * weights[:, None])

    # Scores

    def scarce_validation_counts(self) -> Tensor | None:
        if not self.tasks[0].own_examples:
            return None
        return torch.tensor([task.own_examples[1] for task in self.tasks])

    def served_outputs(self, outputs: Tensor, assignment: Tensor, examples: OwnInputs | OwnTargets) -> Tensor:
        model_of_example = assignment.to(outputs.device)[examples.task]
        return outputs.gather(1, model_of_example[:, None, None].expand(-1, 1, outputs.shape[2]))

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

    def test_batches(self, reader: Reader) -> Iterator[Batch]:
        """Each label becomes an example, so an input with several targets is repeated."""
        column = reader.request.task_column
        assert column is not None
        unknowns = reader.request.unknowns
        found = reader.labelled([*column.targets, column.name], len(column.targets))
        tasks = column.tasks_among(self.tasks)[column.positions(reader.tasks_of(found.labels), unknowns)]

        tasks_by_part = np.split(tasks, np.cumsum([len(part) for part in found.labels]))
        parts = []
        for part, part_tasks in zip(found.labels, tasks_by_part, strict=False):
            if not isinstance(part, np.ndarray):
                part = read_own_labels(part, column.targets, part_tasks, self.tasks, reader.reading, unknowns)
            parts.append(part)
        values = np.concatenate(parts)

        is_known = (tasks >= 0) & ~np.isnan(values)
        if not is_known.any():
            raise InputError(
                "Every label or task is missing, so there is nothing to score. Check the labels."
            )
        skipped = int((tasks < 0).all(axis=1).sum()) - unknowns.tasks.total()
        if skipped:
            log.warning(
                "Inputs whose task is blank, or was left out of training, are not scored (%d).", skipped
            )
        labels = OwnLabels(values[is_known], tasks[is_known], len(self.tasks))
        labels.check(self.tasks)
        labels = labels.standardised(self.tasks)

        input_of_example = is_known.nonzero()[0]
        for rows, inputs in numbered(found.inputs, len(tasks)):
            examples = np.arange(*input_of_example.searchsorted([rows.start, rows.stop]))
            if len(examples):
                positions = torch.from_numpy(input_of_example[examples] - rows.start)
                yield labels.batch(take(inputs, positions), examples)

    # Serving

    def served(self, models: Models, serving: Serving) -> RoutedModels:
        return RoutedModels(models, serving)

    def with_blends(self, outputs: Tensor, weights: Tensor, examples: OwnInputs | OwnTargets) -> Tensor:
        by_example = weights.to(outputs).index_select(1, examples.task)
        blends = [(outputs * blend[..., None]).sum(dim=1, keepdim=True) for blend in by_example]
        return torch.cat([outputs, *blends], dim=1)

    def adapt_reader(self, reader: Reader, example: Inputs) -> Reader:
        stored = reader.reading.task_column or {"values": [task.name for task in self.tasks]}
        return reader.but(task_column=TaskColumn(**stored))


def _fewest_rows(models: Models) -> int:
    """Give the number of rows that a model must run on, even if fewer are routed to it."""
    if models.training and any(isinstance(layer, _BatchNorm) for layer in models.backbones[0].modules()):
        return _FEWEST_FOR_BATCH_NORM
    return 1


def _block_losses(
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
        outputs = outputs.where(is_member[:, None, None, None], 0.0)
        labels = labels.where(is_member, torch.nan)
    return block.losses(loss, outputs, labels[:, None], task[:, None], teachers)


def _example_weights(tasks: Sequence[Task]) -> Tensor:
    """Weigh each of a task's n training examples by 1 / √n, scaled to a mean of 1. A task then weighs √n in all."""
    sizes = torch.tensor([float(task.own_examples[0]) for task in tasks])
    return sizes.rsqrt() * sizes.sum() / sizes.sqrt().sum()
