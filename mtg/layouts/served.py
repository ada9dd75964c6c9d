"""The part of a model set that is deployed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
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
    forest: Any
    training: bool

    @property
    def _answers_per_example(self) -> int: ...

    def features_of(self, model: int, shared: Inputs, task: Tensor | None = None) -> Any: ...

    def all_features(self, shared: Inputs, task: Tensor | None = None) -> Tensor: ...


@dataclass(frozen=True)
class Serving:
    """Says who answers each task.

    Attributes:
        weights: m×K, on the CPU: how much each model's outputs count in each task's answer. A row adds up to 1.
        groups: Each task's own model. Without a blend, it alone answers.
    """

    weights: Tensor
    groups: list[int]

    @classmethod
    def without_blend(cls, groups: Sequence[int], model_count: int) -> "Serving":
        """Let each task's own model answer it alone."""
        return cls(torch.eye(model_count)[list(groups)], list(groups))

    @property
    def is_blend(self) -> bool:
        """It says whether a task's answer takes any model but its own."""
        return not self.weights.equal(torch.eye(self.weights.shape[1])[self.groups])

    @property
    def models_in_use(self) -> list[int]:
        """It lists the models that have a part in any answer."""
        return self.weights.any(dim=0).nonzero()[:, 0].tolist()


class ServedModels(nn.Module):
    """Holds only the models and head rows that serve a task, and gives one tensor per task, in the tasks' order.

    A head is linear, so its rows are scaled by their weights in the blend, and the models' outputs only add up.

    A binary task gives its probability, a multi-class task one probability per class, and a regression its
    value in the user's units. That value is a float64, so on a device without float64 it is on the CPU.
    """

    def __init__(self, models: Models, serving: Serving) -> None:
        super().__init__()
        self.tasks = models.tasks
        self.layout = models.layout
        self.stem = models.stem
        self.linear_path = models.linear_path
        self.forest = models.forest
        self.backbones = nn.ModuleList()
        self.heads: Any = nn.ModuleList()
        self.served: list[list[int]] = []  # for each backbone, the tasks that it serves
        widths = torch.tensor(self.layout.widths)
        for model in serving.models_in_use:
            served = serving.weights[:, model].nonzero()[:, 0].tolist()
            scales = serving.weights[served, model].repeat_interleave(widths[served])
            self.served.append(served)
            self.backbones.append(models.backbones[model])
            self.heads.append(_scaled_rows(models.heads[model], output_positions(self.tasks, served), scales))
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

    def _output_names(self) -> list[str]:
        """Name the outputs of `forward` for an export."""
        return [task.name for task in self.tasks]

    def _decided(self, answers: Any, thresholds: Sequence[float], task: Tensor | None = None) -> Any:
        """Replace a binary task's probabilities by 1 for yes and 0 for no. Other tasks' `thresholds` are NaN."""
        pairs = zip(answers, thresholds, strict=True)
        return tuple(
            answer if math.isnan(threshold) else (answer >= threshold).long() for answer, threshold in pairs
        )

    def stop_routing(self) -> bool:
        """Run every model on every example, which suits any export. Say whether that is a change."""
        return False

    def _by_task(self, inputs: Inputs) -> Sequence[Tensor]:
        raise NotImplementedError

    def _summed_by_task(self, by_model: Sequence[Sequence[Tensor]]) -> list[Tensor]:
        """Add up each task's outputs, from those that each backbone gave for the tasks that it serves."""
        totals: dict[int, Tensor] = {}
        for served, outputs in zip(self.served, by_model, strict=True):
            for task, part in zip(served, outputs, strict=True):
                totals[task] = totals[task] + part if task in totals else part
        return [totals[task] for task in range(len(self.tasks))]


def _scaled_rows(head: nn.Linear, rows: list[int], scales: Tensor) -> nn.Linear:
    """Build a layer of only these rows of a head, each times its scale."""
    scales = scales.to(head.weight)
    state = {
        "weight": head.weight.detach()[rows] * scales[:, None],
        "bias": head.bias.detach()[rows] * scales,
    }
    narrow = nn.Linear(head.in_features, len(rows), device=torch.device("meta"))
    narrow.load_state_dict(state, assign=True)
    return narrow
