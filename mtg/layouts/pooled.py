"""The layout in which each example belongs to one task, and the tasks of a model share its head."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from mtg.data.batch import Inputs, OwnTargets
from mtg.devices import Constant, full_precision, with_gradient_of
from mtg.layouts.features import member_products
from mtg.layouts.losses import ExampleLosses, PredictionLoss
from mtg.layouts.own_examples import OwnExamples
from mtg.layouts.peers import NewTaskFit, fit_linear
from mtg.layouts.served import Models
from mtg.tasks.task import Task

# A correction's squared length costs as much as so many rows of a task's loss.
_SHRINKAGE = 1000.0
_BIAS_SHRINKAGE = 30.0


def can_pool(tasks: Sequence[Task]) -> bool:
    """Say whether the tasks have their own examples, and all answer the same question."""
    first = tasks[0]
    is_one_question = all((task.kind, task.classes) == (first.kind, first.classes) for task in tasks)
    return bool(first.own_examples) and is_one_question and first.handler.decodes_alike and len(tasks) > 1


class PooledHead(nn.Module):
    """Holds a layer for all tasks, and a correction for each. `weight` and `bias` are those of an equal plain head."""

    scale: Tensor
    shift: Tensor

    def __init__(self, features: int, scale: Tensor, shift: Tensor) -> None:
        """`scale` and `shift`, of shape (tasks, outputs), take the layer's outputs to each task's own units."""
        super().__init__()
        tasks, outputs = shift.shape
        self.in_features = features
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


def _read(heads: Sequence[PooledHead], features: Tensor, task: Tensor, members: int) -> Tensor:
    """Give each head's outputs, in the shape (batch, members, heads, outputs).

    Training also gets those with only the correction's bias, and the penalty.
    """
    first = heads[0]
    common_weight = torch.stack([head.common_weight for head in heads])
    common_bias = torch.stack([head.common_bias for head in heads])
    own_weight = torch.stack([head.own_weight for head in heads], dim=1)
    own_bias = torch.stack([head.own_bias for head in heads], dim=1)
    own_bias = own_bias.view(*first.shift.shape, -1).transpose(1, 2)
    bias = common_bias * first.scale[:, None] + first.shift[:, None] + own_bias
    with full_precision(features):
        common = member_products(common_weight, features[:, :, None], members)
        common = (
            common * first.scale.index_select(0, task)[:, None, None] + bias.index_select(0, task)[:, None]
        )
        correction = member_products(own_weight.index_select(0, task), features[:, :, None], members)
        if not first.training:
            return common + correction
        weight_penalty = _SHRINKAGE * own_weight.square().sum(dim=(2, 3))
        penalty = weight_penalty + _BIAS_SHRINKAGE * own_bias.square().sum(dim=2)
        penalty = penalty.index_select(0, task)[:, None, :, None].expand(-1, members, -1, -1)
        return torch.cat([common + correction, common, penalty], dim=3)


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
        # The common layer answers on the scale of all tasks' labels together.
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

    def fit_new_task(
        self,
        task: Task,
        loss: PredictionLoss,
        head: Any,
        peers: Sequence[int],
        features: Tensor,
        labels: Tensor,
    ) -> NewTaskFit:
        """As in training, the task's loss with only a bias says how well the model suits it."""
        first = self.tasks[0]
        scale = head.scale[0].double()
        if first.heads == "pooled_by_task":
            shift = task.handler.constant_outputs(task).double()
        else:
            scale = scale * first.std / task.std
            shift = (head.shift[0].double() * first.std + first.mean - task.mean) / task.std
        common = (features @ head.common_weight.double().T + head.common_bias) * scale + shift
        penalties = (2 * _SHRINKAGE, _BIAS_SHRINKAGE)  # in training, the correction meets half of the loss

        no_features = features[:, :0]
        _, _, total = fit_linear(task, loss, labels, common, no_features, penalties)
        log_likelihood = -total if task.class_count else -len(labels) / 2 * math.log(max(total, 1e-12))
        weights, bias, _ = fit_linear(task, loss, labels, common, features, penalties)
        rows = {"own_weight": weights.T[None], "own_bias": bias, "scale": scale[None], "shift": shift[None]}
        return NewTaskFit(log_likelihood, common + features @ weights + bias, rows)

    def _outputs_of_all(self, models: Models, shared: Inputs, task: Tensor) -> Tensor:
        return _read(models.heads, models.all_features(shared, task), task, models._answers_per_example)

    def _outputs_of(self, models: Models, model: int, shared: Inputs, task: Tensor) -> Tensor:
        features = models.features_of(model, shared, task)[:, None]
        return _read([models.heads[model]], features, task, models._answers_per_example)[:, :, 0]
