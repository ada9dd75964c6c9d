"""One task an example, where the tasks of a model share its head."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from mtg.data.batch import Inputs, OwnTargets
from mtg.devices import Constant, full_precision, with_gradient_of
from mtg.layouts.losses import ExampleLosses, PredictionLoss
from mtg.layouts.own_examples import OwnExamples
from mtg.layouts.served import Models
from mtg.tasks.task import Task

# A correction's squared length costs as much as so many rows of a task's loss.
_SHRINKAGE, _BIAS_SHRINKAGE = 1000.0, 30.0


def can_pool(tasks: Sequence[Task]) -> bool:
    """Whether the tasks have their own examples, and all answer the same question."""
    first = tasks[0]
    is_one_question = all((task.kind, task.classes) == (first.kind, first.classes) for task in tasks)
    return bool(first.own_examples) and is_one_question and first.handler.decodes_alike and len(tasks) > 1


class PooledHead(nn.Module):
    """A layer for all tasks, and a correction for each. `weight` and `bias` are those of an equal plain head."""

    scale: Tensor
    shift: Tensor

    def __init__(self, features: int, scale: Tensor, shift: Tensor) -> None:
        """`scale` and `shift`, of shape (tasks, outputs), take the layer's outputs to each task's own units."""
        super().__init__()
        self.in_features, (tasks, outputs) = features, shift.shape
        self.common_weight = nn.Parameter(torch.randn(outputs, features) * 0.1 / features**0.5)
        self.common_bias = nn.Parameter(torch.zeros(outputs))
        self.own_weight = nn.Parameter(torch.zeros(tasks, outputs, features))
        self.own_bias = nn.Parameter(torch.zeros(tasks * outputs))  # of one axis, so that it does not decay
        self.register_buffer("scale", scale.clone())
        self.register_buffer("shift", shift.clone())

    @property
    def weight(self) -> Tensor:
        return (self.scale[..., None] * self.common_weight + self.own_weight).flatten(0, 1)

    @property
    def bias(self) -> Tensor:
        return (self.scale * self.common_bias + self.shift).flatten() + self.own_bias

    def forward(self, features: Tensor, task: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The outputs with the correction, those with only its bias, and its penalty."""
        own_weight, own_bias, scale, shift = (
            values.index_select(0, task)
            for values in (self.own_weight, self.own_bias.view_as(self.shift), self.scale, self.shift)
        )
        with full_precision(features):
            common = (
                nn.functional.linear(features, self.common_weight, self.common_bias) * scale
                + shift
                + own_bias
            )
            penalty = _SHRINKAGE * own_weight.square().sum(
                dim=(1, 2)
            ) + _BIAS_SHRINKAGE * own_bias.square().sum(dim=1)
            return common + (own_weight * features[:, None]).sum(dim=2), common, penalty[:, None]


class Pooled(OwnExamples):
    """A model answers its tasks with one function, which a shrunken correction fits to each.

    In training, the outputs also hold those without the correction, and its penalty. The loss matrix then has the
    losses without it, so it says where a task belongs.
    """

    shares_heads = True

    def __init__(self, tasks: Sequence[Task]) -> None:
        super().__init__(tasks)
        self._sizes = Constant([float(task.own_examples[0]) for task in tasks])

    def head(self, features: int) -> Any:
        starts = self.constant_outputs().view(len(self.tasks), -1).double()
        if self.tasks[0].heads == "pooled_by_task":
            return PooledHead(features, torch.ones(starts.shape), starts.float())
        shares = (self._sizes.values / self._sizes.values.sum()).double()
        means, stds = torch.tensor([(task.mean, task.std) for task in self.tasks], dtype=torch.float64).T
        mean = shares @ means
        std = (shares @ (stds**2 + (means - mean) ** 2)).sqrt()
        shift = shares @ starts + ((mean - means) / stds)[:, None]
        return PooledHead(features, (std / stds)[:, None].expand_as(shift).float(), shift.float())

    def losses(
        self, loss: PredictionLoss, outputs: Tensor, targets: OwnTargets, teachers: Tensor | None
    ) -> ExampleLosses:
        width = self.widths[0]
        if outputs.shape[2] == width:
            return super().losses(loss, outputs, targets, None)
        corrected, common, penalty = outputs.split([width, width, 1], dim=2)
        both = super().losses(loss, torch.cat([corrected, common], dim=1), targets, None)
        with_correction, without = both.sums.chunk(2, dim=1)
        share = both.counts / self._sizes.like(penalty).index_select(0, targets.task)[:, None]
        trained = (with_correction + without) / 2 + penalty * share[:, None]
        return replace(both, sums=with_gradient_of(without.detach(), trained))

    def _of_model(self, models: Models, model: int, shared: Inputs, task: Tensor) -> Tensor:
        parts = models.heads[model](models.features_of(model, shared, task), task)
        return torch.cat(parts, dim=1) if models.training else parts[0]
