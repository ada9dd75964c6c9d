"""How the heads read the backbones."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, TypeAlias

import torch
from torch import Tensor, nn

from mtg.data.batch import Inputs
from mtg.devices import Constant
from mtg.models.task_aware import Mixture
from mtg.tasks.task import Task

if TYPE_CHECKING:
    from mtg.models.model_set import ModelSet

# By task and then by model: (batch, width), or (batch, rows, columns, width). None where a pair was skipped.
Maps: TypeAlias = list[list[Tensor | None]]
Outputs: TypeAlias = Tensor | Maps


class Readout:
    """Every model answers every task for every example: (batch, K, outputs)."""

    def __init__(self, tasks: Sequence[Task]) -> None:
        self.tasks, self.widths = tasks, [task.outputs for task in tasks]
        self._task_of_output = Constant(
            [task for task, width in enumerate(self.widths) for _ in range(width)]
        )

    def features(self, raw: Any) -> Any:
        """What a backbone gave, with the features last. Feature maps are read in their channels-last order."""
        if isinstance(raw, Mixture):
            return raw
        return (raw.permute(0, 2, 3, 1) if raw.ndim == 4 else raw).flatten(1)

    def outputs(self, models: "ModelSet", inputs: Inputs, trains: Tensor | None) -> Outputs:
        shared = models.stem(inputs)
        features = [models.features_of(model, shared) for model in range(len(models))]
        with full_precision(models.heads[0].weight):
            return torch.stack(
                [self.answer(*pair) for pair in zip(models.heads, features, strict=True)], dim=1
            )

    def answer(self, head: nn.Module, features: Tensor | Mixture) -> Tensor:
        """A head is linear, so mixing its answers is the same as mixing the features, and takes less memory."""
        if not isinstance(features, Mixture):
            return head(features)
        gates = features.gates.index_select(1, self._task_of_output.like(features.gates))
        return (head(features.experts) * gates.transpose(1, 2)).sum(dim=1)

    def constant(self, outputs: Tensor, targets: Any) -> Outputs:
        """The outputs of one model that gives these values, side by side, for every example."""
        return outputs.expand(len(targets), 1, -1)


def full_precision(values: Tensor) -> AbstractContextManager[Any]:
    """Heads and losses run without autocast: bfloat16 is too coarse for a regression."""
    return torch.autocast(values.device.type, enabled=False)
