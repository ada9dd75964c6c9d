"""Builds a user's own module."""

import inspect
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import nn
from torch.utils._pytree import tree_map_only

from mtg.classes import build, import_class, parameters_of
from mtg.errors import InputError
from mtg.models.own_calls import attach, is_lightning_module, users_code

_WIDTH_NAMES = ("width", "widths", "hidden", "hidden_dim", "hidden_dims", "hidden_size", "d_model")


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


def _scaled(width: Any, percent: int) -> Any:
    if isinstance(width, list | tuple):
        return type(width)(map(partial(_scaled, percent=percent), width))
    return max(round(width * percent / 100), 1)
