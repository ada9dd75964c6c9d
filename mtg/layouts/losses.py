"""The losses of a batch, by example. Tasks of one kind and width are scored in one call."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from mtg.devices import Constant, with_gradient_of
from mtg.errors import InputError
from mtg.tasks.task import Task, output_positions


class PredictionLoss(Protocol):
    """A layout may use these parts of `mtg.training.Loss`."""

    class_weights: bool

    def of(self, task: Task, outputs: Tensor, targets: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class ExampleLosses:
    """Holds a batch's losses, with one column per task.

    Attributes:
        sums: (batch, K, columns): the loss, summed over any pixels, and 0 where the label is missing.
        counts: (batch, columns): the labels, or labelled pixels, in that sum.
    """

    sums: Tensor
    counts: Tensor

    def by_task(self, values: Tensor) -> Tensor:
        """Sum values of shape (batch, ..., columns) over the batch, to the shape (m, ...)."""
        return values.sum(dim=0).movedim(-1, 0)

    def by_column(self, values: Tensor) -> Tensor:
        """Reshape a value for each task, so that it broadcasts against (batch, columns)."""
        return values[None]

    def totals(self) -> Tensor:
        """Give the m×K loss sums, with the label counts as a last column."""
        return torch.cat([self.by_task(self.sums), self.by_task(self.counts)[:, None]], dim=1)

    def add_to(self, totals: Tensor, blocks: Tensor) -> None:
        """Add each example to its block's `totals`."""
        totals.index_add_(0, blocks, self._with_counts())

    def _with_counts(self) -> Tensor:
        return torch.cat([self.sums, self.counts[:, None]], dim=1).transpose(1, 2).float()


class AlikeTasks:
    """Scores tasks of one kind and one width, with one label per example, in one call.

    Attributes:
        task: The first of them.
        is_all: Whether there are no other tasks.
        members: Their positions among all tasks.
        columns: Where their outputs lie in a head.
        places: For each of all tasks, its position among the members, or -1.
    """

    def __init__(self, tasks: Sequence[Task], members: list[int]) -> None:
        self.task = tasks[members[0]]
        self.is_all = len(members) == len(tasks)
        self.members = Constant(members)
        self.columns = Constant(output_positions(tasks, members))
        places = torch.full((len(tasks),), -1)
        places[members] = torch.arange(len(members))
        self.places = Constant(places)
        self._tasks = [tasks[member] for member in members]

    def losses(
        self, loss: PredictionLoss, outputs: Tensor, targets: Tensor, task: Tensor, teachers: Tensor | None
    ) -> Tensor:
        """Give losses of shape (batch, K, columns), which are 0 where the label is missing.

        `outputs` has the shape (batch, K, columns, width), and `targets` (batch, columns). `task` has each column's.
        """
        kind = self.task.handler
        labelled = targets.isfinite()
        labels = targets.nan_to_num(0.0, 0.0, 0.0)
        losses = loss.of(self.task, outputs, labels[:, None].expand(-1, outputs.shape[1], -1))
        if loss.class_weights and self.task.class_count:
            weights = self._class_weights.like(labels)[self.places.like(task)[task], labels.long()]
            losses = losses * weights[:, None]
        if teachers is not None and kind.distils:
            pull = kind.distillation_loss(outputs, teachers[..., None].to(outputs.dtype))
            losses = with_gradient_of(losses, pull)
        return losses.where(labelled[:, None], 0.0)

    @cached_property
    def _class_weights(self) -> Constant:
        return class_weights(self._tasks)


@torch.inference_mode(False)  # training may use what validation made
def class_weights(tasks: Sequence[Task]) -> Constant:
    """Give each task 1 / class frequency, scaled to a mean of 1 over the training labels. An absent class weighs 1."""
    for task in tasks:
        if not task.shares:
            raise InputError(
                f"Class weights need the class frequencies of {task.name!r}. Use the DataModule's `tasks`."
            )
    shares = torch.tensor([task.shares for task in tasks])
    return Constant(torch.where(shares > 0, 1 / (shares * shares.count_nonzero(dim=1)[:, None]), 1.0))
