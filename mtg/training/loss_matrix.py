"""From the K models' outputs to the m×K loss matrix. Tasks of one kind and width are scored in one call."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtg.data.batch import OwnTargets, Targets, tensors_of
from mtg.devices import Constant
from mtg.errors import InputError
from mtg.models.readout import Maps, Outputs, full_precision
from mtg.tasks.per_pixel import PerPixelKind, is_per_pixel
from mtg.tasks.task import Task, alike, output_positions
from mtg.training.distributed import summed_with_gradient, with_gradient_of
from mtg.training.loss import Loss


class ExampleLosses(NamedTuple):
    """A batch's losses, with a column a task, or one column where each example has its own `task`.

    Attributes:
        sums: (batch, K, columns): the loss, summed over any pixels, and 0 where the label is missing.
        counts: (batch, columns): the labels, or labelled pixels, in that sum.
    """

    sums: Tensor
    counts: Tensor
    tasks: int
    task: Tensor | None = None

    def by_task(self, values: Tensor) -> Tensor:
        """Sum values of shape (batch, ..., columns) over the batch, to the shape (m, ...)."""
        if self.task is None:
            return values.sum(dim=0).movedim(-1, 0)
        total = values.new_zeros(self.tasks, *values.shape[1:-1])
        return total.index_add(0, self.task.to(values.device), values.squeeze(-1))

    def totals(self) -> Tensor:
        """The m×K loss sums, with the label counts as a last column."""
        return torch.cat([self.by_task(self.sums), self.by_task(self.counts)[:, None]], dim=1)


class LossMatrix:
    """L[i, k], the mean loss of task i under model k over the labels of all devices."""

    def __init__(self, tasks: Sequence[Task], loss: Loss) -> None:
        self._tasks, self._loss = tasks, loss
        self._blocks = [_Block(tasks, members, loss) for members in alike(tasks)]
        self._class_weights: dict[int, Constant] = {}
        self._order = Constant(torch.cat([block.members.values for block in self._blocks]).argsort())
        self._example_weights = Constant(_example_weights(tasks)) if tasks[0].own_examples else None

    def __call__(
        self, outputs: Outputs, targets: Targets, teachers: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The matrix, and which tasks have a label in the batch. Takes one all-reduce.

        `teachers`, m×K, adds the pull of the models' class probabilities to the gradient. No value changes.
        Nor does one by the weights that the gradient has where tasks have their own examples.
        """
        totals = summed_with_gradient(self.per_example(outputs, targets, teachers).totals())
        sums, counts = totals[:, :-1], totals[:, -1].detach()
        means, labelled = sums / counts.clamp(min=1)[:, None], counts > 0
        if self._example_weights is None or not isinstance(targets, OwnTargets):
            return means, labelled
        # A mean over a task's one or two examples in the batch would give them the weight of hundreds.
        weights = self._example_weights.like(sums) * labelled.sum() / counts.sum().clamp(min=1)
        return with_gradient_of(means.detach(), sums * weights[:, None]), labelled

    def per_example(
        self, outputs: Outputs, targets: Targets, teachers: Tensor | None = None
    ) -> ExampleLosses:
        with full_precision(tensors_of(targets)[0]):
            if isinstance(outputs, list):
                return self._of_maps(outputs, targets, teachers)
            if isinstance(targets, OwnTargets):
                return self._of_own(outputs, targets, teachers)
            return self._of_all(outputs, targets, teachers)

    def _of_all(self, outputs: Tensor, targets: Any, teachers: Tensor | None) -> ExampleLosses:
        if not isinstance(targets, Tensor) or targets.shape != (len(outputs), len(self._tasks)):
            found = tuple(targets.shape) if isinstance(targets, Tensor) else f"a {type(targets).__name__}"
            raise InputError(f"Targets must have the shape (batch, {len(self._tasks)}), found {found}.")
        targets = targets.to(outputs.dtype)
        parts = [block.of_all(outputs, targets, teachers) for block in self._blocks]
        sums = (
            parts[0]
            if len(parts) == 1
            else torch.cat(parts, dim=2).index_select(2, self._order.like(outputs))
        )
        return ExampleLosses(sums, targets.isfinite().to(sums.dtype), len(self._tasks))

    def _of_own(self, outputs: Tensor, targets: OwnTargets, teachers: Tensor | None) -> ExampleLosses:
        labels = targets.labels.to(outputs.dtype)
        sums = torch.stack(
            [block.of_own(outputs, labels, targets.task, teachers) for block in self._blocks]
        ).sum(0)
        return ExampleLosses(sums, labels.isfinite().to(sums.dtype)[:, None], len(self._tasks), targets.task)

    def _of_maps(self, outputs: Maps, targets: Any, teachers: Tensor | None) -> ExampleLosses:
        """A call for each task and model: stacking the maps would cost more than the calls do."""
        sums, counts = [], []
        for index, (task, by_model, labels) in enumerate(zip(self._tasks, outputs, targets, strict=True)):
            _check_shape(task, labels, by_model)
            known = labels.isfinite().all(dim=-1) if is_per_pixel(task) else labels.isfinite()
            labels, counted = labels.nan_to_num(0.0, 0.0, 0.0), known.to(labels.dtype)
            weights = counted
            if self._loss.class_weights and task.class_count:
                weights = counted * self._class_weights_of(index).like(labels)[labels.long().view_as(known)]
            losses = [None if own is None else self._losses_of(task, own, labels) for own in by_model]
            if teachers is not None and task.handler.distils:
                stacked = torch.stack([own for own in by_model if own is not None], dim=1)
                pull = task.handler.distillation_loss(
                    stacked, teachers[index].view(1, -1, *[1] * (stacked.ndim - 2))
                )
                losses = [
                    own if own is None else with_gradient_of(own, pull[:, k]) for k, own in enumerate(losses)
                ]
            nothing = counted.new_zeros(len(labels))
            sums.append(
                torch.stack([nothing if own is None else _by_example(own * weights) for own in losses], 1)
            )
            counts.append(_by_example(counted))
        return ExampleLosses(torch.stack(sums, dim=2), torch.stack(counts, dim=1), len(self._tasks))

    def _losses_of(self, task: Task, outputs: Tensor, labels: Tensor) -> Tensor:
        """A `Loss` method that is named after a per-pixel kind takes what the kind's own `loss` takes."""
        if not is_per_pixel(task):
            return self._loss.of(task, outputs, labels)
        losses = getattr(self._loss, task.kind, task.handler.loss)(outputs, labels)
        if losses.shape != labels.shape[:-1]:
            raise InputError(
                f"The loss of {task.name!r} must give a value for each pixel, of shape {tuple(labels.shape[:-1])}, "
                f"and gave {tuple(losses.shape)}. Reduce the last axis, and no other."
            )
        return losses

    def _class_weights_of(self, task: int) -> Constant:
        if task not in self._class_weights:
            self._class_weights[task] = Constant(_class_weights(self._tasks[task]))
        return self._class_weights[task]


class _Block:
    """Tasks of one kind and one width, with one label an example."""

    def __init__(self, tasks: Sequence[Task], members: list[int], loss: Loss) -> None:
        self._task, self._loss, self._is_all = tasks[members[0]], loss, len(members) == len(tasks)
        self.members, self._columns = Constant(members), Constant(output_positions(tasks, members))
        self._places = Constant(
            torch.full((len(tasks),), -1).index_copy(0, self.members.values, torch.arange(len(members)))
        )
        weighted = loss.class_weights and self._task.class_count
        self._weights = (
            Constant(torch.stack([_class_weights(tasks[i]) for i in members])) if weighted else None
        )

    def of_all(self, outputs: Tensor, targets: Tensor, teachers: Tensor | None) -> Tensor:
        members = self.members.like(outputs)
        if not self._is_all:
            outputs, targets = (
                outputs.index_select(2, self._columns.like(outputs)),
                targets.index_select(1, members),
            )
        teachers = None if teachers is None else teachers.index_select(0, members).T[None]
        return self._losses(outputs.unflatten(2, (-1, self._task.outputs)), targets, members[None], teachers)

    def of_own(self, outputs: Tensor, labels: Tensor, task: Tensor, teachers: Tensor | None) -> Tensor:
        is_member = self._places.like(task).index_select(0, task) >= 0
        teachers = None if teachers is None else teachers.index_select(0, task)[:, :, None]
        outputs = outputs[:, :, None, : self._task.outputs]
        if not self._is_all:  # another kind's outputs may overflow in this one's loss
            outputs, labels = (
                outputs.where(is_member[:, None, None, None], 0.0),
                labels.where(is_member, torch.nan),
            )
        return self._losses(outputs, labels[:, None], task[:, None], teachers)

    def _losses(self, outputs: Tensor, targets: Tensor, task: Tensor, teachers: Tensor | None) -> Tensor:
        """From (batch, K, columns, width), (batch, columns) and each column's task, to (batch, K, columns)."""
        labelled, labels, kind = targets.isfinite(), targets.nan_to_num(0.0, 0.0, 0.0), self._task.handler
        losses = self._loss.of(self._task, outputs, labels[:, None].expand(-1, outputs.shape[1], -1))
        if self._weights is not None:
            losses = (
                losses * self._weights.like(labels)[self._places.like(task)[task], labels.long()][:, None]
            )
        if teachers is not None and kind.distils:
            losses = with_gradient_of(
                losses, kind.distillation_loss(outputs, teachers[..., None].to(outputs.dtype))
            )
        return losses.where(labelled[:, None], 0.0)


def _check_shape(task: Task, labels: Tensor, by_model: Sequence[Tensor | None]) -> None:
    kind, outputs = task.handler, next((own for own in by_model if own is not None), None)
    if outputs is not None and isinstance(kind, PerPixelKind):
        wanted = (*outputs.shape[:-1], kind.channels(task))
        if labels.shape != wanted:
            raise InputError(
                f"The maps of {task.name!r} must have their images' size, and so the shape {wanted}. Found "
                f"{tuple(labels.shape)}. Resize them."
            )


def _by_example(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1).sum(dim=1)


def _example_weights(tasks: Sequence[Task]) -> Tensor:
    """1 / √n for each of a task's n training examples, scaled to a mean of 1. A task then weighs √n in all."""
    sizes = torch.tensor([float(task.own_examples[0]) for task in tasks])
    return sizes.rsqrt() * sizes.sum() / sizes.sqrt().sum()


def _class_weights(task: Task) -> Tensor:
    """1 / class frequency, scaled to a mean of 1 over the training labels. A class that they lack weighs 1."""
    if not task.shares:
        raise InputError(
            f"Class weights need the class frequencies of {task.name!r}. Use the DataModule's `tasks`."
        )
    frequencies = torch.tensor(task.shares)
    return torch.where(frequencies > 0, 1 / (frequencies * frequencies.count_nonzero()), 1.0)
