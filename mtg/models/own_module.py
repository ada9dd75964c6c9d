"""A user's own module: how it is built and called, and the set of K of them."""

import inspect
import math
import sysconfig
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.utils._pytree import tree_map_only

from mtg.classes import build, has_base_named, import_class, parameters_of
from mtg.data.batch import UsersBatch
from mtg.errors import InputError, listed, unknown
from mtg.layouts import layout_for
from mtg.models.batch_norm import custom_batch_norms
from mtg.models.frozen import tie
from mtg.models.model_set import ModelSet
from mtg.tasks.task import Task

_WIDTH_NAMES = ("width", "widths", "hidden", "hidden_dim", "hidden_dims", "hidden_size", "d_model")
_LIBRARY_FOLDERS = (
    str(Path(__file__).parents[1]),
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib")),
)
_RESERVED_METRICS = ("count", "loss", "margin", "group")


class OwnModule(nn.Module):
    """Stands in a config's `backbone` for the user's own module, which the setting `model` names."""

    def __init__(self, width_percent: int = 100) -> None:
        """
        Args:
            width_percent: Scales the module's own width. The method `wide` sets it.
        """
        super().__init__()


@dataclass(frozen=True)
class ModuleSource:
    """Builds copies of a user's module.

    Attributes:
        model: A class, a partial or a function that builds one, or a module to copy.
        task_losses: Takes a module and a batch. By default, it is the module's method of that name.
        description: If a config names the module, its class path and arguments, which are read by their types.
    """

    model: Any
    task_losses: Callable[[Any, Any], Any] | None = None
    description: dict[str, Any] | None = None

    @classmethod
    def described(cls, description: Mapping[str, Any], task_losses: Any = None) -> "ModuleSource":
        """Start from a class path with its arguments."""
        model: Any = import_class(description["class_path"], nn.Module, "mtg.models")
        return cls(partial(model, **description["init_args"]), task_losses, dict(description))

    def widths(self, percent: int = 100) -> dict[str, Any]:
        """Give those of the builder's arguments that set a width, at this percentage of their values."""
        if isinstance(self.model, nn.Module):
            return {}
        builder = getattr(self.model, "func", self.model)
        takes = parameters_of(builder) if inspect.isclass(builder) else inspect.signature(builder).parameters
        values = {name: parameter.default for name, parameter in takes.items()}
        values |= getattr(self.model, "keywords", {})
        by_position = list(takes)[: len(getattr(self.model, "args", ()))]
        names = [name for name in _WIDTH_NAMES if name not in by_position]
        return {
            name: _scaled(values[name], percent)
            for name in names
            if type(values.get(name)) in (int, list, tuple)
        }

    def build(self, width_percent: int = 100, trainer: Any = None) -> nn.Module:
        """Build one module, as Lightning would before it trains."""
        with users_code("Building the model"):
            module = self._built({} if width_percent == 100 else self.widths(width_percent))
            if not isinstance(module, nn.Module):
                raise InputError(f"`model` gives a {type(module).__name__}. It must give a torch module.")
            if trainer is not None:
                attach(module, trainer)
            if is_lightning_module(module):
                module.setup("fit")  # type: ignore[operator]
                module.configure_model()  # type: ignore[operator]
        return module if module.training else module.train()

    def _built(self, widths: dict[str, Any]) -> Any:
        if isinstance(self.model, nn.Module):
            return deepcopy(self.model).cpu()
        if self.description and self.description["init_args"]:
            return build(self.description | {"init_args": self.description["init_args"] | widths}, nn.Module)
        if not isinstance(self.model, partial):
            return self.model(**widths)
        # A backbone among the arguments must not become a part of all K.
        args, keywords = tree_map_only(nn.Module, deepcopy, (self.model.args, self.model.keywords))
        return self.model.func(*args, **keywords | widths)

    def call(self, module: nn.Module, batch: Any) -> Any:
        """Give whatever the user's `task_losses` gives."""
        if self.task_losses is not None:
            return self.task_losses(module, batch)
        if not hasattr(module, "task_losses"):
            raise InputError(
                f"{type(module).__name__} has no method task_losses(batch), which gives a dict of losses by task. "
                "Add it, or pass task_losses=lambda module, batch: ... to mtg."
            )
        return module.task_losses(batch)  # type: ignore[operator]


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


def is_lightning_module(module: nn.Module) -> bool:
    """Say whether it is one, of either of Lightning's two packages."""
    return has_base_named(type(module), "LightningModule")


def has_hook(module: nn.Module, name: str) -> bool:
    """Say whether the user has written this method, and not only inherited Lightning's."""
    owner = getattr(getattr(module, name, None), "__module__", "lightning")
    return owner.partition(".")[0] not in ("lightning", "pytorch_lightning", "lightning_fabric")


def attach(module: nn.Module, trainer: Any) -> None:
    """Let every LightningModule within this one ask the Trainer. Its calls of `log` then do nothing."""
    for part in filter(is_lightning_module, module.modules()):
        vars(part).update(_trainer=_UsersTrainer(trainer), log=_ignore, log_dict=_ignore)


class _UsersTrainer:
    """Answers as the run's Trainer does, but has the user's own DataModule."""

    def __init__(self, trainer: Any) -> None:
        self._trainer = trainer
        self.datamodule = getattr(trainer.datamodule, "source", None)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_trainer"), name)


def tell_device(module: nn.Module) -> None:
    """Keep `self.device` right. Lightning does so only for the modules of its own package."""
    weight = next(module.parameters(), None)
    for part in filter(is_lightning_module, module.modules()) if weight is not None else ():
        vars(part)["_device"] = weight.device  # type: ignore[union-attr]


def has_lazy_layers(module: nn.Module) -> bool:
    """Say whether some of its weights get their shapes only from a batch."""
    return any(map(is_lazy, [*module.parameters(), *module.buffers()]))


@contextmanager
def users_code(what: str) -> Iterator[None]:
    """Turn an error in the user's code into one message, which says where it arose."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [frame for frame in frames if not frame.filename.startswith(_LIBRARY_FOLDERS)]
        where = f" in {theirs[-1].filename}, line {theirs[-1].lineno}" if theirs else ""
        raise InputError(f"{what} failed{where}, with {type(error).__name__}: {error}") from error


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


def _scaled(width: Any, percent: int) -> Any:
    if isinstance(width, list | tuple):
        return type(width)(map(partial(_scaled, percent=percent), width))
    return max(round(width * percent / 100), 1)


def _mean(value: Any) -> float:
    return float(torch.as_tensor(value).detach().float().nanmean())


def _ignore(*_: Any, **__: Any) -> None:
    pass
