"""The part of a model set that is deployed."""

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import torch
from torch import Tensor, nn

from mtg.data.batch import Inputs
from mtg.tasks.task import Task, output_positions

# Of shape (batch, K, ...), or a list by task and then by model, with None where a pair was skipped.
Outputs: TypeAlias = Any


class Models(Protocol):
    """What a layout needs of `mtg.models.ModelSet`."""

    tasks: list[Task]
    layout: Any
    stem: nn.Module
    backbones: nn.ModuleList
    heads: Any
    linear_path: Any
    training: bool

    def features_of(self, model: int, shared: Inputs, task: Tensor | None = None) -> Any: ...

    def all_features(self, shared: Inputs, task: Tensor | None = None) -> Tensor: ...


class ServedModels(nn.Module):
    """Only the models and head rows that serve a task. Gives one tensor per task, in the tasks' order.

    A binary task gives its probability, a multi-class task one probability per class, and a regression its
    value in the user's units. That value is a float64, so on a device without float64 it is on the CPU.
    """

    def __init__(self, models: Models, assignment: Sequence[int]) -> None:
        super().__init__()
        self.tasks, self.stem, self.layout = models.tasks, models.stem, models.layout
        self.linear_path, self.backbones = models.linear_path, nn.ModuleList()
        self.heads: Any = nn.ModuleList()
        self.served: list[list[int]] = []
        for model in sorted(set(assignment)):
            served = [task for task, server in enumerate(assignment) if server == model]
            self.served.append(served)
            self.backbones.append(models.backbones[model])
            self.heads.append(_only_rows(models.heads[model], output_positions(self.tasks, served)))
        self._kinds = [task.handler for task in self.tasks]
        self.eval()

    def forward(self, inputs: Inputs) -> tuple[Tensor, ...]:
        parts = zip(self._kinds, self.tasks, self._by_task(inputs), strict=True)
        return tuple(kind.decode(task, outputs) for kind, task, outputs in parts)

    def by_name(self, inputs: Inputs) -> dict[str, Tensor]:
        return {task.name: answers for task, answers in zip(self.tasks, self(inputs), strict=True)}

    def outputs(self, inputs: Inputs) -> Outputs:
        """Before decoding, as a model set with K = 1 would give them."""
        raise NotImplementedError

    def signature(self, example: Inputs) -> tuple[tuple[Inputs, ...], list[str], list[str]]:
        """For an export: the arguments of `forward`, the names of all but the first, and those of its outputs."""
        return (example,), [], [task.name for task in self.tasks]

    def stop_routing(self) -> bool:
        """Run every model on every example, which any backbone can be exported with. False if it already does."""
        return False

    def _by_task(self, inputs: Inputs) -> Sequence[Tensor]:
        raise NotImplementedError


def _only_rows(head: nn.Linear, rows: list[int]) -> nn.Linear:
    narrow = nn.Linear(head.in_features, len(rows), device=torch.device("meta"))
    narrow.load_state_dict(
        {name: getattr(head, name).detach()[rows] for name in ("weight", "bias")}, assign=True
    )
    return narrow
