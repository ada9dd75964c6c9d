"""The layout in which every task reads every example."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mtg.data.batch import Batch, Inputs
from mtg.data.columns.new_labels import label_columns, read_labels
from mtg.data.labels import LabelMatrix
from mtg.data.preprocessor import Reader
from mtg.data.request import labelled_batches
from mtg.devices import Constant, full_precision
from mtg.errors import InputError
from mtg.layouts.features import Mixture, run_backbone
from mtg.layouts.layout import Layout, Metrics, Score
from mtg.layouts.losses import AlikeTasks, ExampleLosses, PredictionLoss
from mtg.layouts.served import Models, ServedModels, Serving
from mtg.tasks.task import Task, alike


class SharedExamples(Layout):
    """Targets have the shape (batch, m), and outputs (batch, K, the tasks' outputs side by side)."""

    def __init__(self, tasks: Sequence[Task]) -> None:
        super().__init__(tasks)
        self._task_of_output = Constant(torch.arange(len(tasks)).repeat_interleave(torch.tensor(self.widths)))
        self._blocks = [AlikeTasks(tasks, members) for members in alike(tasks)]
        self._order = Constant(torch.cat([block.members.values for block in self._blocks]).argsort())

    def outputs(self, models: Models, inputs: Inputs, trains: Tensor | None) -> Tensor:
        shared = models.stem(inputs)
        features = [models.features_of(model, shared) for model in range(len(models.heads))]
        with full_precision(models.heads[0].weight):
            pairs = zip(models.heads, features, strict=True)
            outputs = [self.read(head, own, models._answers_per_example) for head, own in pairs]
            return torch.stack(outputs, dim=1)

    def read(self, head: nn.Linear, features: Tensor | Mixture, members: int = 1) -> Tensor:
        """Apply a head to its model's features. Several `members` each answer in a row of their own."""
        if not isinstance(features, Mixture):
            return _by_member(head, features, members)
        # A head is linear, so mixing its answers is the same as mixing the features, and takes less memory.
        gates = features.gates.index_select(1, self._task_of_output.like(features.gates))
        if members > 1:
            gates = gates.repeat_interleave(members, dim=0)
        return (_by_member(head, features.experts, members) * gates.transpose(1, 2)).sum(dim=1)

    def repeat_outputs(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return outputs.expand(len(targets), 1, -1)

    def losses(
        self, loss: PredictionLoss, outputs: Tensor, targets: Any, teachers: Tensor | None
    ) -> ExampleLosses:
        if not isinstance(targets, Tensor) or targets.shape != (len(outputs), len(self.tasks)):
            found = tuple(targets.shape) if isinstance(targets, Tensor) else f"a {type(targets).__name__}"
            raise InputError(f"Targets must have the shape (batch, {len(self.tasks)}), found {found}.")
        targets = targets.to(outputs.dtype)
        by_block = [_block_losses(block, loss, outputs, targets, teachers) for block in self._blocks]
        if len(by_block) == 1:
            sums = by_block[0]
        else:
            sums = torch.cat(by_block, dim=2).index_select(2, self._order.like(outputs))
        return ExampleLosses(sums, targets.isfinite().to(sums.dtype))

    def served_outputs(self, outputs: Tensor, assignment: Tensor, examples: Any) -> Tensor:
        model_of_output = assignment.cpu()[self._task_of_output.values].to(outputs.device)
        return outputs.gather(1, model_of_output.expand(len(outputs), 1, -1))

    def gather(self, served: Tensor, targets: Tensor) -> tuple[Any, dict[int, Tensor]]:
        return (served[:, 0].cpu(), targets.cpu()), {}

    def metrics(
        self, tasks: Iterable[int], kept: Sequence[Any], sums: Mapping[int, Tensor], score: Score
    ) -> dict[int, Metrics]:
        outputs, labels = map(torch.cat, zip(*kept, strict=True))
        by_task = outputs.split(self.widths, dim=1)
        return {index: score(self.tasks[index], by_task[index], labels[:, index]) for index in tasks}

    def served(self, models: Models, serving: Serving) -> ServedModels:
        return _Served(models, serving)

    def with_blends(self, outputs: Tensor, weights: Tensor, examples: Any) -> Tensor:
        by_output = weights.to(outputs).index_select(1, self._task_of_output.like(outputs)).transpose(1, 2)
        blends = [(outputs * blend).sum(dim=1, keepdim=True) for blend in by_output]
        return torch.cat([outputs, *blends], dim=1)

    def test_batches(self, reader: Reader) -> Iterator[Batch]:
        found = reader.labelled(label_columns(self.tasks, reader.reading), len(self.tasks))
        parts = [
            part
            if isinstance(part, np.ndarray)
            else read_labels(part, self.tasks, reader.reading, reader.request.unknowns)
            for part in found.labels
        ]
        return labelled_batches(self.tasks, found.inputs, LabelMatrix(np.concatenate(parts)))


class _Served(ServedModels):
    """Runs every serving model on every example, and adds any linear path and forest."""

    def outputs(self, inputs: Inputs) -> Tensor:
        return torch.cat(list(self._by_task(inputs)), dim=1)[:, None]

    def _by_task(self, inputs: Inputs) -> Sequence[Tensor]:
        layout = self.layout
        shared = self.stem(inputs)
        by_model = []
        for backbone, head, served in zip(self.backbones, self.heads, self.served, strict=True):
            answers = layout.read(head, layout.features(run_backbone(backbone, shared)))
            by_model.append(answers.split([layout.widths[task] for task in served], dim=1))
        parts = self._summed_by_task(by_model)
        for path in filter(None, (self.linear_path, self.forest)):
            whole = path(inputs, torch.cat(parts, dim=1)[:, None])
            parts = whole[:, 0].split(layout.widths, dim=1)
        return parts


def _by_member(head: nn.Linear, features: Tensor, members: int) -> Tensor:
    if members == 1:
        return head(features)
    weights = members * head.weight.unflatten(1, (members, -1))
    outputs = torch.einsum("b...nf,onf->bn...o", features.unflatten(-1, (members, -1)), weights)
    return (outputs + head.bias).flatten(0, 1)


def _block_losses(
    block: AlikeTasks, loss: PredictionLoss, outputs: Tensor, targets: Tensor, teachers: Tensor | None
) -> Tensor:
    members = block.members.like(outputs)
    if not block.is_all:
        outputs = outputs.index_select(2, block.columns.like(outputs))
        targets = targets.index_select(1, members)
    if teachers is not None:
        teachers = teachers.index_select(0, members).T[None]
    by_task = outputs.unflatten(2, (-1, block.task.outputs))
    return block.losses(loss, by_task, targets, members[None], teachers)
