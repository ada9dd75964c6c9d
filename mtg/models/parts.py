"""Checks what a stored run names before it is built.

People send each other runs, so opening one builds only the parts of a model: modules, kinds of task, and the
classes and functions that these take as arguments.
"""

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

_TRUSTED_VARIABLE = "MTG_TRUSTED"
_PART_CLASSES = (nn.Module, TaskKind)  # methods and metrics are modules too
_MATH_MODULES = ("math", "torch._C._nn", "torch.nn.functional", "torch.nn.init")
_ACTIVATIONS = (torch.relu, torch.selu, torch.sigmoid, torch.sin, torch.tanh)
_LIBRARIES = ("mtg", "timm", "torch", "torchmetrics", "torchvision", "transformers")
_MAY_NAME_AN_OBJECT = re.compile(r"class_path|\\|\w\.[^\W\d]")
_trained_with: set[str] = set()


def build_part(description: Mapping[str, Any], kind: Any) -> Any:
    """Build an object of the type `kind` from a stored description, if it names only parts of a model."""
    check_parts(description, kind)
    return build(description, kind)


def check_parts(description: Mapping[str, Any], kind: Any) -> None:
    """Refuse a description that names, at any depth, something that is neither a part of a model nor trusted."""
    # Only the first is asked for, since finding more may import them.
    name = next(_untrusted_names(description, kind), None)
    if name is not None:
        raise _untrusted(name)


def check_function(path: str, owner: str) -> None:
    """Refuse a function that is neither trusted nor from the same package of the user's as the class `owner`."""
    is_users_own = _package(path) == _package(owner) and _package(owner) not in _LIBRARIES
    if not is_users_own and path not in _trusted():
        raise _untrusted(path)


def _untrusted(name: str) -> InputError:
    return InputError(
        f"This run names {name}, which is no part of a model, so mtg does not open it. If you trust whoever "
        f"made the run, set the environment variable {_TRUSTED_VARIABLE}={name}."
    )


def _trusted() -> set[str]:
    return _trained_with | {name.strip() for name in os.environ.get(_TRUSTED_VARIABLE, "").split(",")}


def trust_parts(description: Mapping[str, Any], kind: Any) -> None:
    """Trust all that a description names, so that this process can open again what it trains with.

    It warns of each name that another process would refuse.
    """
    for name in _untrusted_names(description, kind):
        _trained_with.add(name)
        log.warning(
            "%s is no module, so the run will open elsewhere only with %s=%s.", name, _TRUSTED_VARIABLE, name
        )


class _Argument(NamedTuple):
    """The argument that a value is given for: the class or function that takes it, and what its signature says."""

    owner: Any = None
    annotation: Any = None
    default: Any = None


def _untrusted_names(description: Mapping[str, Any], kind: Any) -> Iterator[str]:
    """Yield the names in a description that are no parts of a model, unless the user trusts them."""
    trusted = _trusted()
    arguments = json.dumps({key: value for key, value in description.items() if key != "class_path"})
    if not _MAY_NAME_AN_OBJECT.search(arguments):  # parsing takes as long as building
        return
    # Parsing imports what it meets, so what is plainly named goes first.
    for name in _standard_library_names(description):
        if name not in trusted:
            yield name
    for name in _non_part_names(parsed(description, kind), _Argument(annotation=kind)):
        if name not in trusted:
            yield name


def _standard_library_names(value: Any) -> Iterator[str]:
    """Yield each `class_path` that is in Python's own library, which holds no part of a model."""
    if isinstance(value, Mapping):
        path = str(value.get("class_path"))
        if _package(path) in sys.stdlib_module_names:
            yield path
        for item in value.values():
            yield from _standard_library_names(item)
    elif isinstance(value, list):
        for item in value:
            yield from _standard_library_names(item)


def _non_part_names(value: Any, argument: _Argument) -> Iterator[str]:
    """Yield the name of each class or function in a parsed value that is no part of a model, at any depth."""
    if isinstance(value, Namespace):
        value = dict(value.items(branches=True, nested=False))
    if isinstance(value, str):
        with suppress(yaml.YAMLError, ValueError):  # jsonargparse reads an untyped argument's text as YAML
            loaded = yaml.safe_load(value)
            if loaded != value:
                yield from _non_part_names(loaded, argument)
    elif isinstance(value, Mapping) and "class_path" in value:
        path = str(value["class_path"])
        named = import_object(path)
        if not _is_part(named, argument):
            yield path
        for name, item in _given_arguments(value):
            yield from _non_part_names(item, _argument_of(named, name))
    elif isinstance(value, Mapping):
        for item in value.values():
            yield from _non_part_names(item, argument)
    elif isinstance(value, list | tuple | set):
        for item in value:
            yield from _non_part_names(item, argument)
    elif callable(value) and not _is_part(value, argument):
        yield f"{getattr(value, '__module__', '')}.{getattr(value, '__qualname__', value)}"


def _given_arguments(description: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield each entry of a description by its name, and for a group such as `init_args`, each of its entries."""
    for key, given in description.items():
        if isinstance(given, Namespace):
            yield from vars(given).items()
        elif isinstance(given, Mapping):
            yield from given.items()
        else:
            yield key, given


def _is_part(named: Any, argument: _Argument) -> bool:
    """Tell whether a class or function may be given for this argument.

    The argument's default always may. A class must be a module, a kind of task, or one that the signature asks
    for. A function must come from the same package of the user's as the argument's owner, declare that it returns
    a part, or be mathematics, such as an activation.
    """
    if named is argument.default:
        return True
    if inspect.isclass(named):
        return issubclass(named, (*_PART_CLASSES, *_classes_in(argument.annotation)))
    module = str(getattr(named, "__module__", ""))
    owner_package = _package(getattr(argument.owner, "__module__", "mtg"))
    is_users_own = _package(module) == owner_package and owner_package not in _LIBRARIES
    returned_classes = _classes_in(_type_hints(named).get("return"))
    returns_a_part = any(issubclass(cls, _PART_CLASSES) for cls in returned_classes)
    is_activation = any(named is activation for activation in _ACTIVATIONS)
    return is_users_own or returns_a_part or module in _MATH_MODULES or is_activation


def _argument_of(owner: Any, name: str) -> _Argument:
    """Look an argument up in a function's signature, or in those of a class and its bases."""
    if not inspect.isclass(owner):
        return _Argument(owner, _type_hints(owner).get(name))
    default = getattr(parameters_of(owner).get(name), "default", None)
    for cls in owner.__mro__:
        hints = _type_hints(vars(cls).get("__init__"))
        if name in hints:
            return _Argument(owner, hints[name], default)
    return _Argument(owner, None, default)


def _type_hints(function: Any) -> dict[str, Any]:
    try:
        return get_type_hints(function)
    except (NameError, TypeError):
        return {}


def _classes_in(annotation: Any) -> list[type]:
    """List the classes that a type annotation mentions, except Python's own, such as `object`."""
    if inspect.isclass(annotation) and _package(annotation.__module__) not in sys.stdlib_module_names:
        return [annotation]
    return [cls for inner in get_args(annotation) for cls in _classes_in(inner)]


def import_object(path: str) -> Any:
    """Import the class or function at a dotted path."""
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"Cannot import {path} ({error}). Run mtg from its folder, or install it.") from None


def _package(path: str) -> str:
    return path.partition(".")[0]
