"""How the heads read the backbones."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, TypeAlias

import torch
from torch import Tensor

from mtg.data.batch import Inputs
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

    def features(self, raw: Tensor) -> Tensor:
        """What a backbone gave, with the features last. Feature maps are read in their channels-last order."""
        return (raw.permute(0, 2, 3, 1) if raw.ndim == 4 else raw).flatten(1)

    def outputs(self, models: "ModelSet", inputs: Inputs, trains: Tensor | None) -> Outputs:
        shared = models.stem(inputs)
        features = [models.features_of(model, shared) for model in range(len(models))]
        with full_precision(features[0]):
            return torch.stack([head(own) for head, own in zip(models.heads, features, strict=True)], dim=1)

    def constant(self, outputs: Tensor, targets: Any) -> Outputs:
        """The outputs of one model that gives these values, side by side, for every example."""
        return outputs.expand(len(targets), 1, -1)


def full_precision(values: Tensor) -> AbstractContextManager[Any]:
    """Heads and losses run without autocast: bfloat16 is too coarse for a regression."""
    return torch.autocast(values.device.type, enabled=False)
