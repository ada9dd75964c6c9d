"""From the K models' outputs to the m×K loss matrix, with no loop over tasks."""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mtg.errors import InputError
from mtg.tasks.distillation import imitation_loss
from mtg.tasks.task import Task, output_positions
from mtg.training.distributed import summed_with_gradient, with_gradient_of
from mtg.training.loss import Loss


class LossMatrix(nn.Module):
    """L[i, k], the mean loss of task i under model k over the labelled examples of all devices."""

    order: Tensor

    def __init__(self, tasks: Sequence[Task], loss: Loss) -> None:
        super().__init__()
        alike: dict[tuple[str, int], list[int]] = defaultdict(list)
        for index, task in enumerate(tasks):
            alike[task.kind, task.outputs].append(index)
        self.blocks = nn.ModuleList(_Block(tasks, members, loss) for members in alike.values())
        order = torch.tensor([index for members in alike.values() for index in members]).argsort()
        self.register_buffer("order", order, persistent=False)

    def forward(
        self, outputs: Tensor, targets: Tensor, teachers: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The matrix, and which tasks have a label in the batch. Takes one all-reduce.

        `teachers`, m×K, adds the pull of the models' class probabilities to the gradient. No value changes.
        """
        totals = summed_with_gradient(self.totals(outputs, targets, teachers))
        sums, counts = totals[:, :-1], totals[:, -1].detach()
        return sums / counts.clamp(min=1)[:, None], counts > 0

    def totals(self, outputs: Tensor, targets: Tensor, teachers: Tensor | None = None) -> Tensor:
        """This device's m×K loss sums, with the label counts as a last column."""
        sums = self.per_example(outputs, targets, teachers).sum(0).T
        return torch.cat([sums, targets.isfinite().sum(0, dtype=sums.dtype)[:, None]], dim=1)

    def per_example(self, outputs: Tensor, targets: Tensor, teachers: Tensor | None = None) -> Tensor:
        """Losses of shape (batch, K, m), which are 0 where the label is missing."""
        if targets.shape != (len(outputs), len(self.order)):
            raise InputError(
                f"Targets must have the shape (batch, {len(self.order)}), found {tuple(targets.shape)}."
            )
        with torch.autocast(outputs.device.type, enabled=False):
            parts = [block(outputs, targets.to(outputs.dtype), teachers) for block in self.blocks]
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=2).index_select(2, self.order)


class _Block(nn.Module):
    """Tasks of one kind and one number of classes, which one call scores."""

    members: Tensor
    columns: Tensor
    weights: Tensor | None

    def __init__(self, tasks: Sequence[Task], members: list[int], loss: Loss) -> None:
        super().__init__()
        self.kind, self.width, self.loss = tasks[members[0]].kind, tasks[members[0]].outputs, loss
        self.is_all = len(members) == len(tasks)
        self.register_buffer("members", torch.tensor(members), persistent=False)
        self.register_buffer("columns", torch.tensor(output_positions(tasks, members)), persistent=False)
        weighted = loss.class_weights and self.kind != "regression"
        weights = (
            torch.stack([_class_weights(tasks[index]) for index in members], dim=1) if weighted else None
        )
        self.register_buffer("weights", weights, persistent=False)

    def forward(self, outputs: Tensor, targets: Tensor, teachers: Tensor | None) -> Tensor:
        if not self.is_all:
            outputs, targets = outputs.index_select(2, self.columns), targets.index_select(1, self.members)
        labelled, labels = targets.isfinite(), targets.nan_to_num(0.0, 0.0, 0.0)
        per_model = labels[:, None].expand(-1, outputs.shape[1], -1)
        if self.kind == "multiclass":
            losses = self.loss.multiclass(outputs.reshape(-1, self.width), per_model.flatten().long())
            losses = losses.view(per_model.shape)
        else:
            losses = (self.loss.binary if self.kind == "binary" else self.loss.regression)(outputs, per_model)
        if self.weights is not None:
            losses = losses * self.weights.gather(0, labels.long())[:, None]
        if teachers is not None and self.kind != "regression":  # there, the pull raises the loss
            by_task = outputs.unflatten(2, (-1, self.width))
            imitation = imitation_loss(self.kind, by_task, teachers.index_select(0, self.members))
            losses = with_gradient_of(losses, imitation)
        return losses.where(labelled[:, None], 0.0)


def _class_weights(task: Task) -> Tensor:
    """1 / share, scaled to a mean of 1 over the training labels. A class that they lack weighs 1."""
    if not task.shares:
        raise InputError(
            f"Class weights need the class shares of {task.name!r}. Use the DataModule's `tasks`."
        )
    shares = torch.tensor(task.shares)
    return torch.where(shares > 0, 1 / (shares * shares.count_nonzero()), 1.0)
