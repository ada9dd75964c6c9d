"""Keeps a stored config meaning what it meant when a default changes.

A stored config states which generation of `defaults` it was written under. A class whose default has changed
since says so in `former_defaults`: `{1: {"stratify": False}}` is how it behaved up to generation 1.
"""

from collections.abc import Mapping
from typing import Any

from mtg.classes import import_class, parameters_of
from mtg.config.methods import method_class
from mtg.config.schema import CLASS_SETTINGS

DEFAULTS = 2

_FIRST_STCH_SET = {"mu", "inner_mu", "memory", "prior", "probe_at", "preference", "ideal"}


def migrated(layer: dict[str, Any], generation: int) -> dict[str, Any]:
    """`layer` with the defaults of its generation spelled out, for each class that it names."""
    layer = dict(layer)
    if generation == 1:
        layer = {"relative_loss": False} | _before_distillation(layer)
    if isinstance(layer.get("method"), str) and isinstance(layer.get("method_args", {}), dict):
        former = _former_defaults(method_class(layer["method"]), generation)
        layer["method_args"] = former | layer.get("method_args", {})
    for name, (base, package) in CLASS_SETTINGS.items():
        if "class_path" in (layer.get(name) or {}):
            former = _former_defaults(import_class(layer[name]["class_path"], base, package), generation)
            layer[name] = former | layer[name]
    return layer


def with_defaults_of(settings: Mapping[str, Any], generation: int) -> dict[str, Any]:
    """Complete settings in which each argument that is at today's default has that of an earlier generation."""
    settings = dict(settings)

    def aged(cls: type, arguments: Mapping[str, Any]) -> dict[str, Any]:
        today, former = parameters_of(cls), _former_defaults(cls, generation)
        return {
            **arguments,
            **{name: old for name, old in former.items() if arguments[name] == today[name].default},
        }

    if generation == 1:  # its table preset trained for 30 epochs, and tried nothing else
        settings |= {"relative_loss": False, "tune": None}
        if settings["trainer"]["max_epochs"] == "auto":
            settings["trainer"] = settings["trainer"] | {"max_epochs": 30}
    settings["method_args"] = aged(method_class(settings["method"]), settings["method_args"])
    for name, (base, package) in CLASS_SETTINGS.items():
        if "init_args" in (settings[name] or {}):
            cls = import_class(settings[name]["class_path"], base, package)
            settings[name] = settings[name] | {"init_args": aged(cls, settings[name]["init_args"])}
    return settings


def _former_defaults(cls: type, generation: int) -> dict[str, Any]:
    changes: list[tuple[int, Mapping[str, Any]]] = [
        change
        for parent in reversed(cls.__mro__)
        for change in vars(parent).get("former_defaults", {}).items()
    ]
    takes = parameters_of(cls)
    return {
        name: value
        for until, former in sorted(changes, key=lambda change: -change[0])
        for name, value in former.items()
        if until >= generation and name in takes
    }


def _before_distillation(layer: dict[str, Any]) -> dict[str, Any]:
    """Generation 1 states no age of its own, and its earliest runs had neither `distil` nor `looks`."""
    arguments = layer.get("method_args")
    if (
        layer.get("method") == "stch-set"
        and isinstance(arguments, dict)
        and set(arguments) == _FIRST_STCH_SET
    ):
        return layer | {"method_args": arguments | {"distil": 0.0, "looks": 1}}
    return layer
