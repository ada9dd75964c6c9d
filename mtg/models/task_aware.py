"""Backbones whose features depend on the task."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor, nn

from mtg.data.batch import Inputs, OwnInputs
from mtg.tasks.task import Task


class TaskAware(nn.Module):
    """Where tasks have their own examples, it is called with `OwnInputs`."""

    def prepare(self, tasks: Sequence[Task], example: Inputs) -> None:
        """Create the layers whose size depends on the tasks. `example` is a batch as `forward` gets it."""
        raise NotImplementedError


def told(backbone: nn.Module, inputs: Inputs, task: Tensor) -> Inputs:
    """What the backbone gets of examples that each have their task."""
    return OwnInputs(inputs, task) if isinstance(backbone, TaskAware) else inputs


class Mixture(NamedTuple):
    """Features that differ by task: each task's are its own weighted mean of the experts'.

    Attributes:
        experts: (batch, experts, ..., features).
        gates: (batch, tasks, experts), with a sum of 1 over the experts.
    """

    experts: Tensor
    gates: Tensor

    @property
    def shape(self) -> Sequence[int]:
        return self.experts.shape

    def to(self, dtype: object) -> "Mixture":
        return Mixture(*(part.to(dtype) for part in self))  # type: ignore[call-overload]

    def mixed(self, gates: Tensor) -> Tensor:
        """The features under gates of shape (batch, experts)."""
        return (gates[:, None] @ self.experts.flatten(2))[:, 0].unflatten(1, self.experts.shape[2:])


def features_of_task(features: Tensor | Mixture, task: int) -> Tensor:
    return features.mixed(features.gates[:, task]) if isinstance(features, Mixture) else features
