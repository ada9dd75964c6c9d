"""The set of K copies of a user's own module, which gives their losses and metrics."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from mtg.data.batch import UsersBatch
from mtg.errors import InputError, listed, unknown
from mtg.layouts import layout_for
from mtg.models.batch_norm import custom_batch_norms
from mtg.models.frozen import tie
from mtg.models.model_set import ModelSet
from mtg.models.own_calls import attach, has_hook, tell_device
from mtg.models.own_module import ModuleSource
from mtg.tasks.task import Task

_RESERVED_METRICS = ("count", "loss", "margin", "group")


class Traits(NamedTuple):
    """Holds what a survey found of a module.

    Attributes:
        scores_as_in_training: Whether it gives losses only in training mode, as torchvision's detectors do.
        changes_batches: Whether it changes the batch that it is given, so that each model needs a copy.
        layers: The names of its layers, in the order in which they first finish.
        probe_layers: Those whose outputs the probe reads.
        probe_values: How many values the first of those gives for one example, if that is known.
        shares_rows: Whether most pairs of tasks have labels on the same examples.
        has_width: Whether it can be built wider.
        labelled_share: The share of the validation batches that the average task is in.
    """

    scores_as_in_training: bool = False
    changes_batches: bool = False
    layers: tuple[str, ...] = ()
    probe_layers: tuple[str, ...] = ()
    probe_values: float = math.inf
    shares_rows: bool = True
    has_width: bool = False
    labelled_share: float = 1.0

    def content_of(self, batch: UsersBatch) -> Any:
        """Give what one call of the module may read, and change."""
        return deepcopy(batch.content) if self.changes_batches else batch.content


class ModuleSet(ModelSet):
    """Holds K copies of a user's module as its `backbones`. They have their own heads, and stay as they were built.

    Args:
        source: Builds them.
        traits: What a survey found of them.
        tasks: One for each of their losses.
        modules: The K modules.
        trunk: The last layer whose weights they share, with those of all layers that run before it.
    """

    def __init__(
        self,
        source: ModuleSource,
        traits: Traits,
        tasks: list[Task],
        modules: list[nn.Module],
        trunk: str | None = None,
    ) -> None:
        nn.Module.__init__(self)
        self.source = source
        self.traits = traits
        self.tasks = tasks
        self.layout = layout_for(tasks)
        self.stem = nn.Identity()
        self.backbones = nn.ModuleList(modules)
        self.heads = nn.ModuleList(nn.Identity() for _ in modules)
        self.linear_path = None
        self.forest = None
        self._members = 1
        self.custom_batch_norms = custom_batch_norms(self)
        if trunk is not None:
            self._share_trunk(trunk)

    def losses_of(self, model: int, batch: UsersBatch) -> dict[str, Tensor]:
        """Give one module's losses, by the names of the tasks that the batch has."""
        return losses_of(self.source, self.traits, self.backbones[model], batch)

    def metrics_of(self, model: int, batch: UsersBatch) -> dict[str, dict[str, float]]:
        """Give one module's metrics by task and name, if it has the method `task_metrics`."""
        return metrics_of(self.traits, self.backbones[model], batch, [task.name for task in self.tasks])

    @property
    def _brings_optimizer(self) -> bool:
        return has_hook(self.backbones[0], "configure_optimizers")

    def _attach(self, trainer: Any) -> None:
        attach(self.backbones, trainer)

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        super()._apply(*args, **kwargs)
        tell_device(self.backbones)
        return self

    def _share_trunk(self, trunk: str) -> None:
        layers = self.traits.layers
        if trunk not in layers:
            raise unknown("layer for the trunk:", trunk, [name for name in layers if name.count(".") < 2])
        first, *others = self.backbones
        before = [first.get_submodule(name) for name in layers[: layers.index(trunk) + 1]]
        shared = {id(weight) for layer in before for weight in layer.parameters()}
        for name, weight in first.named_parameters(remove_duplicate=False):
            for other in others if id(weight) in shared else ():
                tie(other, name, weight)
        self.traits = self.traits._replace(probe_layers=(trunk,), probe_values=math.inf)


def losses_of(
    source: ModuleSource, traits: Traits, module: nn.Module, batch: UsersBatch
) -> dict[str, Tensor]:
    """Call a module for its losses, and leave out the tasks that the batch does not have."""
    with _as_in_training(module, traits.scores_as_in_training and not module.training):
        given = source.call(module, traits.content_of(batch))
    if not isinstance(given, Mapping):
        raise InputError(
            f"task_losses gave a {type(given).__name__}. It must give a dict with one loss for each task, such as "
            "{'depth': ..., 'mask': ...}, and not their sum."
        )
    losses = {}
    for name, loss in given.items():
        if not isinstance(name, str):
            raise InputError(f"task_losses names a task {name!r}. Names must be strings.")
        if isinstance(loss, Tensor) and loss.is_floating_point():
            if loss.numel():
                losses[name] = loss
        elif loss is not None and not (isinstance(loss, int | float | Tensor) and loss == 0):
            raise InputError(
                f"The loss of {name!r} is a {type(loss).__name__}, which has no gradient. Give the tensor of floats "
                "itself, without .item() or .detach()."
            )
    return losses


def metrics_of(
    traits: Traits, module: Any, batch: UsersBatch, tasks: list[str]
) -> dict[str, dict[str, float]]:
    """Call a module for its metrics, and leave out those that the batch leaves undefined."""
    if not hasattr(module, "task_metrics"):
        return {}
    given = module.task_metrics(traits.content_of(batch))
    form = "It must give each task's metrics by name, such as {'depth': {'rmse': ...}}."
    if not isinstance(given, Mapping):
        raise InputError(f"task_metrics gave a {type(given).__name__}. {form}")
    metrics = {}
    for task, by_name in given.items():
        if task not in tasks:
            raise InputError(f"task_metrics names {task!r}, and the tasks are {listed(tasks)}. {form}")
        by_name = by_name if isinstance(by_name, Mapping) else {"metric": by_name}
        means = {str(name): _mean(value) for name, value in by_name.items() if value is not None}
        metrics[task] = {name: value for name, value in means.items() if math.isfinite(value)}
        if not metrics[task].keys().isdisjoint(_RESERVED_METRICS):
            raise InputError(
                f"mtg keeps the names {listed(_RESERVED_METRICS)}. Rename that metric of {task!r}."
            )
        if metrics[task].get("accuracy", 0) > 1:
            raise InputError(
                f"The accuracy of {task!r} is over 1. Give it as a fraction, and not in percent."
            )
    return metrics


@contextmanager
def _as_in_training(module: nn.Module, is_needed: bool) -> Iterator[None]:
    """Switch on the training mode of the modules that hold layers. Dropout and batch norm still evaluate."""
    holders = [part for part in module.modules() if _holds_layers(part)] if is_needed else []
    for part in holders:
        part.training = True
    try:
        yield
    finally:
        for part in holders:
            part.training = False


def _holds_layers(module: nn.Module) -> bool:
    return bool(module._modules) and not type(module).__module__.startswith("torch.")


def _mean(value: Any) -> float:
    return float(torch.as_tensor(value).detach().float().nanmean())
