"""The part of a model set that is deployed."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import torch
from torch import Tensor, nn

from mtg.data.batch import Inputs
from mtg.tasks.task import Task, output_positions

# Of shape (batch, K, ...), or a list by task and then by model, with None where a pair was skipped.
Outputs: TypeAlias = Any
# Checks a batch of inputs as a source gives it, and makes it ready for the models.
Prepare: TypeAlias = Callable[[Inputs], Inputs]


class Models(Protocol):
    """A layout may use these parts of `mtg.models.ModelSet`."""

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
    """Holds only the models and head rows that serve a task, and gives one tensor per task, in the tasks' order.

    A binary task gives its probability, a multi-class task one probability per class, and a regression its
    value in the user's units. That value is a float64, so on a device without float64 it is on the CPU.
    """

    def __init__(self, models: Models, assignment: Sequence[int]) -> None:
        super().__init__()
        self.tasks = models.tasks
        self.layout = models.layout
        self.stem = models.stem
        self.linear_path = models.linear_path
        self.backbones = nn.ModuleList()
        self.heads: Any = nn.ModuleList()
        self.served: list[list[int]] = []  # for each backbone, the tasks that it serves
        for model in sorted(set(assignment)):
            served = [task for task, chosen in enumerate(assignment) if chosen == model]
            self.served.append(served)
            self.backbones.append(models.backbones[model])
            self.heads.append(_only_rows(models.heads[model], output_positions(self.tasks, served)))
        self._kinds = [task.handler for task in self.tasks]
        self.eval()

    def forward(self, inputs: Inputs) -> tuple[Tensor, ...]:
        parts = zip(self._kinds, self.tasks, self._by_task(inputs), strict=True)
        return tuple(kind.decode(task, outputs) for kind, task, outputs in parts)

    def by_name(self, inputs: Inputs) -> dict[str, Tensor]:
        """Give the answers by the name of their task."""
        return {task.name: answers for task, answers in zip(self.tasks, self(inputs), strict=True)}

    def outputs(self, inputs: Inputs) -> Outputs:
        """Give the outputs before decoding, as a model set with K = 1 would."""
        raise NotImplementedError

    def signature(self, example: Inputs) -> tuple[tuple[Inputs, ...], list[str], list[str]]:
        """Give an export the arguments of `forward`, the names of all but the first, and the outputs' names."""
        return (example,), [], [task.name for task in self.tasks]

    def stop_routing(self) -> bool:
        """Run every model on every example, which suits any export. Say whether that is a change."""
        return False

    def _by_task(self, inputs: Inputs) -> Sequence[Tensor]:
        raise NotImplementedError


def _only_rows(head: nn.Linear, rows: list[int]) -> nn.Linear:
    narrow = nn.Linear(head.in_features, len(rows), device=torch.device("meta"))
    narrow.load_state_dict(
        {"weight": head.weight.detach()[rows], "bias": head.bias.detach()[rows]}, assign=True
    )
    return narrow
