"""People send each other runs, so opening one builds only the parts of a model."""

import inspect
import json
import logging
import os
import pkgutil
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, get_args, get_type_hints

import torch
import yaml
from jsonargparse import Namespace
from torch import nn

from mtg.classes import build, parameters_of, parsed
from mtg.errors import InputError
from mtg.tasks import TaskKind

log = logging.getLogger(__name__)

_TRUSTED = "MTG_TRUSTED"
_PARTS = (nn.Module, TaskKind)  # methods and metrics are modules too
_MATHEMATICS = ("math", "torch._C._nn", "torch.nn.functional", "torch.nn.init")
_ACTIVATIONS = (torch.relu, torch.selu, torch.sigmoid, torch.sin, torch.tanh)
_LIBRARIES = ("mtg", "timm", "torch", "torchmetrics", "torchvision", "transformers")
_MAY_NAME_AN_OBJECT = re.compile(r"class_path|\\|\w\.[^\W\d]")
_trained_with: set[str] = set()


def build_part(description: Mapping[str, Any], kind: Any) -> Any:
    check_parts(description, kind)
    return build(description, kind)


def check_parts(description: Mapping[str, Any], kind: Any) -> None:
    """Refuse a description that names anything else, at any depth."""
    for name in _untrusted(description, kind):
        raise InputError(
            f"This run names {name}, which is no part of a model, so mtg does not open it. If you trust whoever "
            f"made the run, set the environment variable {_TRUSTED}={name}."
        )


def trust_parts(description: Mapping[str, Any], kind: Any) -> None:
    """What this process trains with, it may open again."""
    for name in _untrusted(description, kind):
        _trained_with.add(name)
        log.warning("%s is no module, so the run will open elsewhere only with %s=%s.", name, _TRUSTED, name)


class _Argument(NamedTuple):
    """Where a value stands: the class or function that takes it, and what its signature says."""

    owner: Any = None
    annotation: Any = None
    default: Any = None


def _untrusted(description: Mapping[str, Any], kind: Any) -> Iterator[str]:
    trusted = {*_trained_with, *map(str.strip, os.environ.get(_TRUSTED, "").split(","))}
    arguments = json.dumps({key: value for key, value in description.items() if key != "class_path"})
    if not _MAY_NAME_AN_OBJECT.search(arguments):  # parsing takes as long as building
        return
    # Parsing imports what it meets, so what is plainly named goes first.
    yield from (name for name in _of_python(description) if name not in trusted)
    yield from (
        name for name in _strangers(parsed(description, kind), _Argument(None, kind)) if name not in trusted
    )


def _of_python(value: Any) -> Iterator[str]:
    """Python's own library holds no part of a model."""
    if (
        isinstance(value, Mapping)
        and _package(path := str(value.get("class_path"))) in sys.stdlib_module_names
    ):
        yield path
    for item in value.values() if isinstance(value, Mapping) else value if isinstance(value, list) else ():
        yield from _of_python(item)


def _strangers(value: Any, argument: _Argument) -> Iterator[str]:
    if isinstance(value, Namespace):
        value = dict(value.items(branches=True, nested=False))
    if isinstance(value, str):
        with suppress(yaml.YAMLError, ValueError):  # jsonargparse reads an untyped argument's text as YAML
            if (inner := yaml.safe_load(value)) != value:
                yield from _strangers(inner, argument)
    elif isinstance(value, Mapping) and "class_path" in value:
        if not _is_part(named := _imported(str(value["class_path"])), argument):
            yield str(value["class_path"])
        for key, given in value.items():
            items = (
                vars(given)
                if isinstance(given, Namespace)
                else given
                if isinstance(given, Mapping)
                else {key: given}
            )
            for name, item in items.items():
                yield from _strangers(item, _argument_of(named, name))
    elif isinstance(value, Mapping | list | tuple | set):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _strangers(item, argument)
    elif callable(value) and not _is_part(value, argument):
        yield f"{getattr(value, '__module__', '')}.{getattr(value, '__qualname__', value)}"


def _is_part(named: Any, argument: _Argument) -> bool:
    """A module or a kind, a class that the signature asks for, or a function such as an activation."""
    if named is argument.default:
        return True
    if inspect.isclass(named):
        return issubclass(named, (*_PARTS, *_classes_in(argument.annotation)))
    module = str(getattr(named, "__module__", ""))
    is_users = _package(module) == _package(getattr(argument.owner, "__module__", "mtg")) not in _LIBRARIES
    makes_a_part = any(issubclass(cls, _PARTS) for cls in _classes_in(_hints(named).get("return")))
    return is_users or makes_a_part or module in _MATHEMATICS or any(named is one for one in _ACTIVATIONS)


def _argument_of(owner: Any, name: str) -> _Argument:
    if not inspect.isclass(owner):
        return _Argument(owner, _hints(owner).get(name))
    hints = (_hints(vars(cls).get("__init__")) for cls in owner.__mro__)
    default = getattr(parameters_of(owner).get(name), "default", None)
    return _Argument(owner, next((some[name] for some in hints if name in some), None), default)


def _hints(function: Any) -> dict[str, Any]:
    try:
        return get_type_hints(function)
    except (NameError, TypeError):
        return {}


def _classes_in(annotation: Any) -> list[type]:
    """But for Python's own, such as `object`."""
    if inspect.isclass(annotation) and _package(annotation.__module__) not in sys.stdlib_module_names:
        return [annotation]
    return [cls for inner in get_args(annotation) for cls in _classes_in(inner)]


def _imported(path: str) -> Any:
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"Cannot import {path} ({error}). Run mtg from its folder, or install it.") from None


def _package(path: str) -> str:
    return path.partition(".")[0]
