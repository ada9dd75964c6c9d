"""What the heads read: a backbone's features, which may depend on the task."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn

from mtg.data.batch import Inputs


class TaskAware(nn.Module):
    """A backbone whose `forward` also takes each input's task, which is None where every task reads every input."""

    _can_add_tasks = False  # whether it answers a further task without being trained again

    @property
    def _takes_task(self) -> bool:
        """Say whether `forward` wants the task, once `prepare` has run."""
        return True

    def prepare(self, tasks: int, reads_maps: bool, inputs: Inputs, task: Tensor | None) -> None:
        """Create the layers whose size depends on the tasks, from a batch as `forward` gets it."""
        raise NotImplementedError


def run_backbone(backbone: nn.Module, inputs: Inputs, task: Tensor | None = None) -> Any:
    """Run a backbone, and tell it the examples' tasks if it takes them."""
    takes_task = isinstance(backbone, TaskAware) and backbone._takes_task
    return backbone(inputs, task) if takes_task else backbone(inputs)


def prepare_backbone(
    backbone: nn.Module, tasks: int, reads_maps: bool, inputs: Inputs, task: Tensor | None
) -> None:
    """Let a backbone create the layers whose size depends on the tasks, if it has any."""
    if isinstance(backbone, TaskAware):
        backbone.prepare(tasks, reads_maps, inputs, task)


def member_products(weights: Tensor, features: Tensor, members: int) -> Tensor:
    """Multiply weights and features along their last axis, for each member's block apart.

    The members are a new axis after the batch. The mean over it is the product over all blocks.
    """
    products = (weights * features).unflatten(-1, (members, -1)).sum(dim=-1).movedim(-1, 1)
    return products if members == 1 else members * products


def flat_features(raw: Tensor) -> Tensor:
    """Flatten to one row per example. Feature maps are read in their channels-last order."""
    return (raw.permute(0, 2, 3, 1) if raw.ndim == 4 else raw).flatten(1)


class Mixture(NamedTuple):
    """Holds features that differ by task: each task's are its own weighted mean of the experts'.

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
        """Give the features under gates of shape (batch, experts)."""
        return (gates[:, None] @ self.experts.flatten(2))[:, 0].unflatten(1, self.experts.shape[2:])


def features_of_task(features: Tensor | Mixture, task: int) -> Tensor:
    """Give the features that one task's head reads."""
    return features.mixed(features.gates[:, task]) if isinstance(features, Mixture) else features
