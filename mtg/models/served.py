"""The part of a model set that is deployed."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mtg.data.batch import Inputs, tensors_of
from mtg.models.model_set import ModelSet
from mtg.models.own_readout import OwnReadout
from mtg.models.pixel_readout import PixelReadout
from mtg.models.readout import Outputs
from mtg.tasks.task import Task, output_positions


def served_models(models: ModelSet, assignment: Sequence[int]) -> "ServedModels":
    from mtg.models.routed import RoutedModels  # it builds on this file

    return (RoutedModels if isinstance(models.readout, OwnReadout) else ServedModels)(models, assignment)


class ServedModels(nn.Module):
    """Only the models and head rows that serve a task. Gives a tensor a task, in the tasks' order.

    A binary task gives its probability, a multi-class task a probability a class, and a regression its
    value in the user's units. That value is a float64, so on a device without float64 it is on the CPU.
    """

    def __init__(self, models: ModelSet, assignment: Sequence[int]) -> None:
        super().__init__()
        self.tasks, self.stem, self.readout = models.tasks, models.stem, models.readout
        self.linear_path, self.backbones = models.linear_path, nn.ModuleList()
        self.heads: Any = nn.ModuleList()
        self.served: list[list[int]] = []
        for model in sorted(set(assignment)):
            served = [task for task, server in enumerate(assignment) if server == model]
            self.served.append(served)
            self.backbones.append(models.backbones[model])
            self.heads.append(
                _only_rows(models.heads[model].state_dict(), output_positions(self.tasks, served))
            )
        self._kinds = [task.handler for task in self.tasks]
        self.eval()

    def forward(self, inputs: Inputs) -> tuple[Tensor, ...]:
        parts = zip(self._kinds, self.tasks, self._by_task(inputs), strict=True)
        return tuple(kind.decode(task, outputs) for kind, task, outputs in parts)

    def by_name(self, inputs: Inputs) -> dict[str, Tensor]:
        return {task.name: answers for task, answers in zip(self.tasks, self(inputs), strict=True)}

    def outputs(self, inputs: Inputs) -> Outputs:
        """Before decoding, as a model set with K = 1 would give them."""
        parts = self._by_task(inputs)
        if isinstance(self.readout, PixelReadout):
            return [[part] for part in parts]
        return torch.cat(parts, dim=1)[:, None]

    def _by_task(self, inputs: Inputs) -> list[Tensor]:
        shared = self.stem(inputs)
        outputs: dict[int, Tensor] = {}
        for backbone, head, served in zip(self.backbones, self.heads, self.served, strict=True):
            features, widths = (
                self.readout.features(backbone(shared)),
                [self.readout.widths[i] for i in served],
            )
            if isinstance(self.readout, PixelReadout):
                size = tensors_of(inputs)[0].shape[-2:]
                for index, weight, bias in zip(
                    served, head.weight.split(widths), head.bias.split(widths), strict=True
                ):
                    outputs[index] = self.readout.read(index, features, weight, bias, size)
            else:
                outputs.update(
                    zip(served, self.readout.answer(head, features).split(widths, dim=1), strict=True)
                )
        parts = [outputs[task] for task in range(len(self.tasks))]
        if self.linear_path is None:
            return parts
        return self.linear_path(inputs, torch.cat(parts, dim=1)[:, None])[:, 0].split(
            self.readout.widths, dim=1
        )


def served_outputs(
    outputs: Outputs, targets_task: Tensor | None, assignment: Tensor, tasks: Sequence[Task]
) -> Outputs:
    """From all K models' outputs, those of each task's serving model, as if K were 1."""
    if isinstance(outputs, list):
        return [[by_model[model]] for by_model, model in zip(outputs, assignment.tolist(), strict=True)]
    if targets_task is not None:
        servers = assignment.to(outputs.device)[targets_task][:, None, None].expand(-1, 1, outputs.shape[2])
    else:
        widths = torch.tensor([task.outputs for task in tasks])
        servers = assignment.cpu().repeat_interleave(widths).to(outputs.device).expand(len(outputs), 1, -1)
    return outputs.gather(1, servers)


def _only_rows(head: dict[str, Tensor], rows: list[int]) -> nn.Linear:
    narrow = nn.Linear(head["weight"].shape[1], len(rows), device=torch.device("meta"))
    narrow.load_state_dict({name: tensor[rows] for name, tensor in head.items()}, assign=True)
    return narrow
