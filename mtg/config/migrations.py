"""Keeps a stored config meaning what it meant when a default changes.

A stored config states which generation of `defaults` it was written under. A class whose default has changed
since says so in `former_defaults`: `{1: {"stratify": False}}` is how it behaved up to generation 1. A preset
does the same under that key.
"""

from collections.abc import Iterable, Mapping
from copy import copy, deepcopy
from typing import Any

from mtg.classes import import_class, parameters_of
from mtg.config.schema import CLASS_SETTINGS, method_class
from mtg.config.tuning import dotted
from mtg.data import TaskDataModule

DEFAULTS = 4

# The settings that belong to no class.
_FORMER_SETTINGS: dict[int, dict[str, Any]] = {1: {"relative_loss": False, "tune": None}}
_BEFORE_BLENDS: dict[str, Any] = {"serve": "one", "forest": False, "trial_steps": None}
_FIRST_STCH_SET = {"mu", "inner_mu", "memory", "prior", "probe_at", "preference", "ideal"}


def migrated(layer: dict[str, Any], generation: int) -> dict[str, Any]:
    """`layer` with the defaults of its generation spelled out, for each class that it names."""
    layer = dict(layer)
    if generation < 4:
        layer = {**_BEFORE_BLENDS, **layer}
    if generation == 1:
        layer = {"relative_loss": False, **_before_distillation(layer)}
    if isinstance(layer.get("method"), str) and isinstance(layer.get("method_args", {}), dict):
        former = _former_defaults(method_class(layer["method"]), generation)
        layer["method_args"] = former | layer.get("method_args", {})
    for name, (base, package) in CLASS_SETTINGS.items():
        if "class_path" in (layer.get(name) or {}):
            former = _former_defaults(import_class(layer[name]["class_path"], base, package), generation)
            layer[name] = former | layer[name]
    return layer


def with_defaults_of(
    settings: Mapping[str, Any],
    generation: int,
    presets: Iterable[Mapping[str, Any]],
    stored: Mapping[str, Any],
) -> dict[str, Any]:
    """Give complete settings the defaults of an earlier generation, wherever they are at today's.

    `stored` is the layer that was written then. It tells which of the presets the run began with.
    """
    settings = dict(settings)

    def aged(cls: type, arguments: Mapping[str, Any]) -> dict[str, Any]:
        today, former = parameters_of(cls), _former_defaults(cls, generation)
        return {
            **arguments,
            **{name: old for name, old in former.items() if arguments[name] == today[name].default},
        }

    settings |= _up_to(generation, _FORMER_SETTINGS.items())
    if settings["serve"] == "auto" and stored["serve"] == "one":
        settings["serve"] = "one"
    for preset in presets:
        settings = _with_former_preset(settings, preset, generation, stored)
    if generation < 3 and settings["tune"]:  # it had no pooled heads to try
        settings["tune"] = [changes for changes in settings["tune"] if "heads" not in changes] or None
    settings["method_args"] = aged(method_class(settings["method"]), settings["method_args"])
    for name, (base, package) in CLASS_SETTINGS.items():
        if "init_args" in (settings[name] or {}):
            cls = import_class(settings[name]["class_path"], base, package)
            settings[name] = settings[name] | {"init_args": aged(cls, settings[name]["init_args"])}
    return settings


def _with_former_preset(
    settings: dict[str, Any], preset: Mapping[str, Any], generation: int, stored: Mapping[str, Any]
) -> dict[str, Any]:
    """Undo a preset's changes: a setting that has its value of today, and had its former one, gets that back."""
    now, today, then = (dict(dotted(layer)) for layer in (settings, preset, stored))
    settings = deepcopy(settings)
    for key, former in _up_to(generation, preset.get("former_defaults", {}).items()).items():
        if key == "tune":
            if now[key] and _is_left_of(now[key], today[key]) and _is_left_of(then.get(key), former):
                settings[key] = then.get(key)
        elif key in now and now[key] == today[key] and then.get(key) == former:
            section, _, name = key.rpartition(".")
            holder = settings[section].get("init_args", settings[section]) if section else settings
            holder[name] = former
    return settings


def _is_left_of(tune: list[dict[str, Any]] | None, whole: list[dict[str, Any]]) -> bool:
    """Say whether `tune` is what a user's own settings may have left of a preset's `whole` list."""
    return all(any(changes.items() <= other.items() for other in whole) for changes in tune or ())


def aged_object(instance: TaskDataModule, generation: int) -> TaskDataModule:
    """Like `with_defaults_of`, for a source that keeps its arguments under their names. It is not changed."""
    cls = type(instance)
    former = {
        name: old
        for name, old in _former_defaults(cls, generation).items()
        if getattr(instance, name, old) == parameters_of(cls)[name].default
    }
    if not former:
        return instance
    aged = copy(instance)
    aged.forget()
    vars(aged).update(former)
    return aged


def _former_defaults(cls: type, generation: int) -> dict[str, Any]:
    changes: list[tuple[int, Mapping[str, Any]]] = [
        change
        for parent in reversed(cls.__mro__)
        for change in vars(parent).get("former_defaults", {}).items()
    ]
    takes = parameters_of(cls)
    return {name: value for name, value in _up_to(generation, changes).items() if name in takes}


def _up_to(generation: int, changes: Iterable[tuple[int, Mapping[str, Any]]]) -> dict[str, Any]:
    """The values that held in this generation."""
    latest_first = sorted(changes, key=lambda change: -change[0])
    return {
        name: value for until, former in latest_first if until >= generation for name, value in former.items()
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
