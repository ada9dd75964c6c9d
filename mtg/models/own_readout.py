"""Heads for tasks that each have their own examples."""

from collections.abc import Sequence
from itertools import accumulate
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm

from mtg.data.batch import Inputs, OwnInputs, OwnTargets, take
from mtg.devices import Constant
from mtg.errors import InputError
from mtg.models.readout import Outputs, Readout, full_precision
from mtg.models.task_aware import told
from mtg.tasks.task import Task

if TYPE_CHECKING:
    from mtg.models.model_set import ModelSet

_FEWEST_FOR_BATCH_NORM = 8


def own_inputs(inputs: Inputs) -> OwnInputs:
    if not isinstance(inputs, OwnInputs):
        raise InputError("These tasks each have their own examples, so the model needs each example's task.")
    return inputs


class OwnReadout(Readout):
    """Each example meets only its own task's head: (batch, K, the widest task's outputs)."""

    def __init__(self, tasks: Sequence[Task]) -> None:
        super().__init__(tasks)
        starts, widths = torch.tensor([0, *accumulate(self.widths)][:-1]), torch.tensor(self.widths)
        # A narrower task repeats its last output, which its loss does not read.
        self._rows = Constant(starts[:, None] + torch.arange(max(self.widths)).minimum(widths[:, None] - 1))

    def outputs(self, models: "ModelSet", inputs: Inputs, trains: Tensor | None) -> Outputs:
        inputs, task = own_inputs(inputs)
        shared = models.stem(inputs)
        if trains is None or len(models) == 1:
            return torch.stack(
                [self._own(models, model, shared, task) for model in range(len(models))], dim=1
            )
        wanted = trains[task.cpu()]
        normalises = models.training and any(
            isinstance(layer, _BatchNorm) for layer in models.backbones[0].modules()
        )
        fewest = min(_FEWEST_FOR_BATCH_NORM if normalises else 1, len(task))
        return torch.stack(
            [
                self._routed(models, model, shared, task, wanted[:, model], fewest)
                for model in range(len(models))
            ],
            dim=1,
        )

    def read(self, features: Tensor, weight: Tensor, bias: Tensor, task: Tensor) -> Tensor:
        rows = self._rows.like(task).index_select(0, task)
        with full_precision(features):
            own_weights = weight.index_select(0, rows.flatten()).unflatten(0, (-1, rows.shape[1]))
            own_biases = bias.index_select(0, rows.flatten()).view(-1, rows.shape[1])
            return (own_weights * features[:, None]).sum(dim=2) + own_biases

    def constant(self, outputs: Tensor, targets: OwnTargets) -> Outputs:
        return outputs[self._rows.like(outputs)[targets.task]][:, None]

    def _own(self, models: "ModelSet", model: int, shared: Inputs, task: Tensor) -> Tensor:
        head = models.heads[model]
        return self.read(
            models.features_of(model, told(models.backbones[model], shared, task)),
            head.weight,
            head.bias,
            task,
        )

    def _routed(
        self, models: "ModelSet", model: int, shared: Inputs, task: Tensor, wanted: Tensor, fewest: int
    ) -> Tensor:
        """Zeros for the rows that skip this model.

        Below `fewest` rows it takes others, whose loss weighs nothing: DDP expects a gradient of every model, and
        batch norm needs some rows.
        """
        count = max(int(wanted.sum()), fewest)
        rows = wanted.int().argsort(descending=True, stable=True)[:count].to(task.device)
        outputs = self._own(models, model, take(shared, rows), task[rows])
        return outputs.new_zeros(len(task), outputs.shape[1]).index_copy(0, rows, outputs)
