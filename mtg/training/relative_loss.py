"""Weighs tasks by the size of their losses, so that one with a small loss is not neglected."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mtg.devices import Constant
from mtg.layouts import Layout
from mtg.tasks.task import Task

_MEMORY = 0.95
_MOST_APART = 1000  # or a task that is solved exactly would take all the weight


class RelativeLoss(nn.Module):
    """Weighs each task by 1 / its running loss under its best model, scaled to a mean of 1.

    Halving any task's loss then counts the same. A task whose kind has no `relative_loss` weighs 1.
    """

    running: Tensor
    seen: Tensor

    def __init__(self, tasks: Sequence[Task]) -> None:
        super().__init__()
        self._weighed = Constant(torch.tensor([task.handler.relative_loss for task in tasks]))
        self.register_buffer("running", torch.ones(len(tasks)))
        self.register_buffer("seen", torch.zeros(len(tasks)))

    def forward(self, losses: Tensor, labelled: Tensor) -> Tensor:
        """Give the m weights, after taking in this batch's m×K losses."""
        losses = losses.detach().where(losses != 0, torch.inf)  # a pair that was skipped has 0
        self.seen += labelled
        rate = (1 / self.seen.clamp(min=1)).clamp(min=1 - _MEMORY) * labelled
        self.running.lerp_(losses.amin(dim=1).nan_to_num(0.0, 0.0, 0.0).to(self.running.dtype), rate)
        weighed = self._weighed.like(losses)
        levels = self.running.where(weighed, 0.0)
        inverse = levels.maximum(levels.amax() / _MOST_APART).reciprocal().where(weighed, 0.0)
        is_positive = (levels.amin() >= 0) & (levels.amax() > 0)  # a loss of the user's own may not be
        return (inverse * weighed.sum() / inverse.sum()).where(weighed & is_positive, 1.0)


def relative_loss_for(layout: Layout) -> RelativeLoss | None:
    """Give the weighing, unless it would change nothing or a batch has too few labels of a task to measure it."""
    is_useful = sum(task.handler.relative_loss for task in layout.tasks) > 1 and layout.shares_examples
    return RelativeLoss(layout.tasks) if is_useful else None
