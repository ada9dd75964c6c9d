"""Classes by name, and objects from a {class_path, init_args} description."""

import importlib
import inspect
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from functools import cache
from types import ModuleType
from typing import Any

import yaml
from jsonargparse import ArgumentError, ArgumentParser, Namespace, get_loader, set_loader

from mtg.errors import InputError, unknown


def _load_value(text: str) -> Any:
    """Read a setting as YAML, except that a name such as "#1" is no comment."""
    return text if text.startswith("#") and "\n" not in text else get_loader("yaml")(text)


set_loader("mtg", _load_value, exceptions=(yaml.YAMLError,))


def new_parser(**options: Any) -> ArgumentParser:
    """Make a parser of settings, which raises on a fault."""
    return ArgumentParser(exit_on_error=False, parser_mode="mtg", **options)


def import_class(name: str, base: type, package: str) -> type:
    """The subclass of `base` at a dotted path, or with that bare name in `package`."""
    module_name, _, class_name = name.rpartition(".")
    try:
        module = importlib.import_module(module_name or package)
    except (ImportError, TypeError) as error:
        raise InputError(f"Cannot import {name} ({error}). Run mtg from its folder, or install it.") from None
    found = _listed_in(module, class_name)
    if not inspect.isclass(found):
        classes = {key: _listed_in(module, key) for key in dir(module)}
        choices = [key for key, item in classes.items() if inspect.isclass(item) and issubclass(item, base)]
        raise unknown("class", name, choices)
    if not issubclass(found, base):
        raise InputError(f"{name} must be a subclass of {path_of(base)}. {compatibility_hint()}".strip())
    return found


def _listed_in(module: ModuleType, name: str) -> Any:
    """Give what a module has under a name, or None. A lazy one may not have loaded it yet."""
    return getattr(module, name, None) if name in vars(module) or name in dir(module) else None


def has_base_named(cls: type, name: str) -> bool:
    """Say whether a class or a base of it has this name. That holds for both of Lightning's two packages."""
    return any(base.__name__ == name for base in cls.__mro__)


def path_of(cls: type) -> str:
    """The shortest path that imports the class, which outlives a move between files."""
    parts = cls.__module__.split(".")
    for length in range(1, len(parts) + 1):
        module = ".".join(parts[:length])
        if module != "mtg" and _listed_in(importlib.import_module(module), cls.__name__) is cls:
            return f"{module}.{cls.__name__}"
    raise InputError(f"{cls.__qualname__} cannot be imported again. Define it at the top level of a module.")


def parameters_of(cls: type) -> dict[str, inspect.Parameter]:
    """The arguments that a class takes, with those that it passes on to its bases."""
    found: dict[str, inspect.Parameter] = {}
    for parent in cls.__mro__:
        if "__init__" in vars(parent):
            _, *taken = inspect.signature(vars(parent)["__init__"]).parameters.values()
            for item in taken:
                if item.kind not in (item.VAR_KEYWORD, item.VAR_POSITIONAL):
                    found.setdefault(item.name, item)
            if not any(item.kind is item.VAR_KEYWORD for item in taken):
                break
    return found


def build(description: Mapping[str, Any], kind: Any) -> Any:
    """A new object of the type `kind`."""
    with _as_input_error(description, kind):
        parser, arguments = _parse(description, kind)
        return parser.instantiate(arguments).part


def parsed(description: Mapping[str, Any], kind: Any) -> Any:
    """The description as `build` reads it: its classes and functions are imported, and nothing is built."""
    with _as_input_error(description, kind):
        part = _parse(description, kind)[1].get("part") or {}
    return part if "class_path" in part else {"class_path": description["class_path"], "init_args": part}


def _parse(description: Mapping[str, Any], kind: Any) -> tuple[ArgumentParser, Namespace]:
    path, arguments = description.get("class_path", ""), description.get("init_args")
    if inspect.isclass(kind) and "." in path and arguments and len(description) == 2:
        parser, given = _parser_of(import_class(path, kind, "")), arguments
    else:
        parser, given = new_parser(), description
        parser.add_argument("--part", type=kind)
    return parser, parser.parse_object({"part": deepcopy(given)})


@contextmanager
def _as_input_error(description: Mapping[str, Any], kind: Any) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ArgumentError, ValueError) as error:
        reason = str(error).splitlines()[-1].strip()
        raise InputError(f"Cannot build {description.get('class_path', kind)}: {reason}") from error


@cache
def _parser_of(cls: type) -> ArgumentParser:
    """Reading a signature takes longer than building most objects, and a run builds K backbones twice."""
    parser = new_parser()
    parser.add_class_arguments(cls, "part", fail_untyped=False)
    return parser


def compatibility_hint() -> str:
    """Lightning comes as two packages whose classes do not mix. A hint for a user of the other, or ""."""
    if "lightning.pytorch" not in sys.modules:
        return ""
    return (
        "mtg is built on `pytorch_lightning`: import the Trainer, callbacks and DataModules that you use "
        "with it from there, not from `lightning.pytorch`."
    )
