"""The settings `model` and `task_losses`, which name a user's own module.

A run builds the module from the objects that it was given. The config names them only if it can do so truly.
"""

import json
import sys
from collections.abc import Mapping
from typing import Any

from torch import nn

from mtg.classes import parameters_of, path_of
from mtg.errors import InputError
from mtg.models.networks import Networks
from mtg.models.own_module import ModuleSource
from mtg.models.parts import import_object

# What a run with a user's own module has no use for, with the values that ask for nothing.
_UNUSED: dict[str, tuple[Any, ...]] = {
    "stem": (None,),
    "freeze_trunk": (False,),
    "linear_path": (False,),
    "forest": (False,),
    "metrics": (None, []),
    "monitor": ("loss", "val_loss"),
    "serve": ("auto", "one"),
    "loss": ({"class_path": "mtg.training.Loss", "init_args": {"class_weights": False}},),
}
_GIVEN_AS_OBJECT: dict[str, Any] = {"class_path": None, "init_args": {}}


def split_off_model(overrides: dict[str, Any]) -> ModuleSource | None:
    """Replace the objects under `model` and `task_losses` by their names, and give the objects."""
    model = overrides.get("model")
    task_losses = overrides.get("task_losses")
    is_named = model is None or isinstance(model, str | Mapping)
    if is_named and not callable(task_losses):
        return None
    if model is None:
        raise InputError("task_losses is for a module of your own. Give that as `model` too.")
    if not (is_named or callable(model)):
        raise InputError(f"`model` takes a torch module, its class or a partial of it, found {model!r:.60}.")
    function = _function(task_losses)
    source = source_of(model_section(model), function) if is_named else ModuleSource(model, function)
    path = None if function is None else _path_of_function(function)
    description = None if isinstance(model, nn.Module) else description_of(source)
    overrides["model"] = description if description and (path or not function) else _GIVEN_AS_OBJECT
    overrides["task_losses"] = path
    return source


def model_section(value: Any) -> dict[str, Any]:
    """Read the setting `model` of one layer: a class path, or a mapping with that and the class's arguments."""
    given: Any = {"class_path": value} if isinstance(value, str) else value
    if not isinstance(given, Mapping) or not isinstance(given.get("init_args") or {}, Mapping):
        raise InputError(f"model takes a class path, or a class_path with init_args, found {value!r:.60}.")
    arguments: Any = given.get("init_args") or {}
    beside = {key: item for key, item in given.items() if key not in ("class_path", "init_args")}
    named = {"class_path": given["class_path"]} if "class_path" in given else {}
    return named | {"init_args": {**arguments, **beside}}


def check_model_settings(settings: Mapping[str, Any], has_object: bool) -> None:
    """Refuse settings that a user's own module would ignore, and a module that the config cannot build."""
    is_placeholder = Networks.of(settings).is_own_module
    if settings["model"] is None:
        if is_placeholder or settings["task_losses"]:
            raise InputError("These settings are for a module of your own. Name its class with --model.")
        return
    if not is_placeholder:
        raise InputError(
            "`model` is a whole module with its own heads and losses, so it takes no backbone, and no preset that "
            "has one. Leave that out. To have mtg add the heads, give your class as `backbone`."
        )
    for name, harmless in _UNUSED.items():
        if settings[name] not in harmless:
            raise InputError(
                f"{name} has no effect on a module of your own, which gives only losses. Leave it out."
            )
    if settings["trainer"]["strategy"] == "sharded":
        raise InputError("mtg cannot shard a module of your own. Use --trainer.strategy ddp.")
    if not has_object:
        source_of(settings["model"], settings["task_losses"])


def source_of(section: Mapping[str, Any], task_losses: Any) -> ModuleSource:
    """Import what the settings `model` and `task_losses` name."""
    path = section.get("class_path")
    if not path:
        raise InputError(
            "The config names no class for `model`. If its run was given an object, pass that again."
        )
    if "." not in str(path):
        raise InputError(
            f"--model takes the whole path of your own class, such as my_file.MyModule, found {path!r}. For a "
            "network that mtg adds the heads to, use --backbone."
        )
    return ModuleSource.described({"init_args": {}, **section}, _function(task_losses))


def description_of(source: ModuleSource, width_percent: int = 100) -> dict[str, Any] | None:
    """Describe how to build the module, or give None if plain values cannot."""
    model = source.model
    cls: Any = type(model) if isinstance(model, nn.Module) else getattr(model, "func", model)
    if not isinstance(cls, type):
        return None
    if isinstance(model, nn.Module):
        arguments = dict(getattr(model, "hparams_initial", {}))
        if arguments.keys() != parameters_of(cls).keys():
            return None
    else:
        arguments = dict(zip(parameters_of(cls), getattr(model, "args", ()), strict=False))
        arguments |= getattr(model, "keywords", {})
        if width_percent != 100:
            arguments |= source.widths(width_percent)
    try:
        path = path_of(cls)
    except (ImportError, InputError):
        return None
    return (
        {"class_path": path, "init_args": json.loads(json.dumps(arguments))} if _is_plain(arguments) else None
    )


def _function(task_losses: Any) -> Any:
    function = import_object(task_losses) if isinstance(task_losses, str) else task_losses
    if not (function is None or callable(function)):
        raise InputError(f"task_losses takes a function of a module and a batch, found {task_losses!r:.60}.")
    return function


def _is_plain(value: Any) -> bool:
    if type(value) is dict:
        return all(isinstance(key, str) and _is_plain(item) for key, item in value.items())
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return type(value) in (str, int, float, bool, type(None))


def _path_of_function(function: Any) -> str | None:
    module = getattr(function, "__module__", None) or ""
    name = getattr(function, "__qualname__", "")
    return f"{module}.{name}" if getattr(sys.modules.get(module), name, None) is function else None
