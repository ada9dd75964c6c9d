"""The part of a model set that is deployed."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mtg.models.model_set import ModelSet, flatten
from mtg.tasks.task import output_positions


class ServedModels(nn.Module):
    """Only the models and head rows that serve a task. Gives a tensor a task, in the tasks' order.

    A binary task gives its probability, a multi-class task a probability a class, and a regression its
    value in the user's units.
    """

    means: Tensor
    stds: Tensor

    def __init__(self, models: ModelSet, assignment: Sequence[int]) -> None:
        super().__init__()
        self.tasks, self.stem = models.tasks, models.stem
        self.backbones, self.heads = nn.ModuleList(), nn.ModuleList()
        self.served: list[list[int]] = []
        for model in sorted(set(assignment)):
            served = [task for task, server in enumerate(assignment) if server == model]
            rows = output_positions(self.tasks, served)
            self.served.append(served)
            self.backbones.append(models.backbones[model])
            self.heads.append(_only_rows(models.heads[model].state_dict(), rows))
        self.register_buffer("means", torch.tensor([task.mean for task in self.tasks], dtype=torch.float64))
        self.register_buffer("stds", torch.tensor([task.std for task in self.tasks], dtype=torch.float64))
        self.eval()

    def forward(self, inputs: Tensor) -> tuple[Tensor, ...]:
        shared = self.stem(inputs)
        outputs: dict[int, Tensor] = {}
        for backbone, head, served in zip(self.backbones, self.heads, self.served, strict=True):
            parts = head(flatten(backbone(shared))).split(
                [self.tasks[task].outputs for task in served], dim=1
            )
            outputs.update(zip(served, parts, strict=True))
        return tuple(self._answer(task, outputs[task]) for task in range(len(self.tasks)))

    def _answer(self, index: int, outputs: Tensor) -> Tensor:
        task = self.tasks[index]
        if task.kind == "multiclass":
            return outputs.softmax(dim=1)
        if task.kind == "binary":
            return outputs[:, 0].sigmoid()
        return (
            outputs[:, 0].double() * self.stds[index] + self.means[index]
        )  # float32 would blur a large mean


def _only_rows(head: dict[str, Tensor], rows: list[int]) -> nn.Linear:
    narrow = nn.Linear(head["weight"].shape[1], len(rows), device=torch.device("meta"))
    narrow.load_state_dict({name: tensor[rows] for name, tensor in head.items()}, assign=True)
    return narrow
