"""Checks settings against the schema, and fills in the defaults."""

import dataclasses
import json
import re
from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any, get_args

from jsonargparse import ArgumentError, ArgumentParser

from mtg.classes import compatibility_hint, import_class, parameters_of, path_of
from mtg.config.methods import method_class
from mtg.config.schema import CLASS_SETTINGS, TrainerSettings, add_recipe_settings, add_run_settings
from mtg.errors import InputError, unknown
from mtg.training.methods import Method
from mtg.training.optimizer import Optimizer

SECTIONS = {"optimizer": Optimizer, "trainer": TrainerSettings}
KEYS = ["method", "method_args", "groups", "seed", *CLASS_SETTINGS, *SECTIONS]


def completed(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Every setting, of the right type, with the data's paths made absolute."""
    classes = _classes(settings)
    _check_keys(settings, classes)
    parser = ArgumentParser(exit_on_error=False)
    add_run_settings(parser)
    add_recipe_settings(parser)
    parser.add_argument("--method_args", type=Method)
    given = {key: value for key, value in settings.items() if key != "method"}
    arguments = _over_defaults(given["method_args"], classes["method_args"])
    given["method_args"] = {"class_path": path_of(classes["method_args"]), "init_args": arguments}
    try:
        full = parser.parse_object(deepcopy(given)).as_dict()
    except ArgumentError as error:
        raise InputError(f"{_one_line(str(error))}. {compatibility_hint()}".strip()) from None
    full = json.loads(json.dumps(full, default=_as_plain))
    full |= {"method": settings["method"], "method_args": full["method_args"].get("init_args", {})}
    for name, default in _dataclass_defaults(classes["method_args"]).items():
        if isinstance(full["method_args"][name], dict):
            dataclasses.replace(default, **full["method_args"][name])  # jsonargparse would bury its message
    for name in CLASS_SETTINGS.keys() & classes.keys():
        full[name] = {
            "class_path": settings[name]["class_path"],
            "init_args": full[name].get("init_args", {}),
        }
    for name in getattr(classes.get("data"), "path_arguments", ()):
        if path := full["data"]["init_args"].get(name):
            full["data"]["init_args"][name] = str(Path(path).expanduser().absolute())
    if not isinstance(full["seed"], int) or full["seed"] < 0:
        raise InputError(f"seed must be at least 0, found {full['seed']}.")
    if not isinstance(full["groups"], int) or full["groups"] < 1:
        raise InputError(f"groups, the number of models, must be at least 1, found {full['groups']}.")
    return {key: full.get(key) for key in KEYS}


def _over_defaults(arguments: Mapping[str, Any], cls: type) -> dict[str, Any]:
    """Setting one field of a schedule keeps the method's own defaults for the others."""
    defaults = _dataclass_defaults(cls)
    return {
        name: vars(defaults[name]) | value if name in defaults and isinstance(value, dict) else value
        for name, value in arguments.items()
    }


def _dataclass_defaults(cls: type) -> dict[str, Any]:
    defaults = {name: parameter.default for name, parameter in parameters_of(cls).items()}
    return {name: default for name, default in defaults.items() if dataclasses.is_dataclass(default)}


def _as_plain(value: Any) -> Any:
    return value.as_dict() if hasattr(value, "as_dict") else str(value)


def _classes(settings: Mapping[str, Any]) -> dict[str, type]:
    classes = {"method_args": method_class(str(settings["method"])), **SECTIONS}
    for name, (base, package) in CLASS_SETTINGS.items():
        if settings.get(name) is None and name in ("stem", "data"):
            continue
        if "class_path" not in (settings.get(name) or {}):
            raise InputError(
                f"{name} names no class. Give --{name} CLASS, or start from a preset with --config."
            )
        classes[name] = import_class(settings[name]["class_path"], base, package)
    return classes


def _check_keys(settings: Mapping[str, Any], classes: Mapping[str, type]) -> None:
    for key, value in settings.items():
        if key not in KEYS:
            nested = [f"{name}.{item}" for name, cls in classes.items() for item in parameters_of(cls)]
            raise unknown("setting", key, KEYS + nested)
        if key in classes:
            _check_arguments(key, value["init_args"] if key in CLASS_SETTINGS else value, classes[key])


def _check_arguments(section: str, arguments: Any, cls: type) -> None:
    if not isinstance(arguments, dict):
        raise InputError(
            f"{section} holds settings of its own, as in --{section}.NAME VALUE; found {arguments!r}."
        )
    known = parameters_of(cls)
    for key, value in arguments.items():
        if key not in known:
            if not known:
                raise InputError(f"Unknown setting '{section}.{key}'. {cls.__name__} takes none.")
            error = unknown(f"{section} setting", key, known)
            raise InputError(f"{error} These are the settings of {cls.__name__}.")
        if value is None and known[key].default is not None and "None" not in str(known[key].annotation):
            raise InputError(f"{section}.{key} is empty. Give it a value, or leave it out.")
        for kind in (known[key].annotation, *get_args(known[key].annotation)):
            if isinstance(value, dict) and isinstance(kind, type) and dataclasses.is_dataclass(kind):
                _check_arguments(f"{section}.{key}", value, kind)


def _one_line(message: str) -> str:
    """jsonargparse nests a line for each level; keep the key and the causes."""
    keys = dict.fromkeys(re.findall(r'Parser key "([^"]+)"', message))
    cause = re.sub(
        r'Parser key "[^"]+":|Problem with given class_path \S+:|<class \'|\'>|typing\.', "", message
    )
    return f"Bad value for {'.'.join(keys) or 'a setting'}: {' '.join(cause.split())}"
