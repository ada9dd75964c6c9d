"""Says in one line what is wrong with a setting, and what the user may have meant."""

import dataclasses
import inspect
import re
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, get_args

from mtg.classes import compatibility_hint, import_class, parameters_of
from mtg.config.layers import presets, read_layer
from mtg.config.schema import CLASS_SETTINGS, KEYS, SECTIONS, arguments_of
from mtg.config.trainer import NOT_HONOURED
from mtg.errors import InputError, unknown

# What other tools call mtg's settings.
_SYNONYMS = {
    "epochs": "trainer.max_epochs",
    "num_epochs": "trainer.max_epochs",
    "gpus": "trainer.devices",
    "learning_rate": "optimizer.lr",
    "scheduler": "lr_scheduler",
    "seed_everything": "seed",
    "ckpt_path": "resume",
}
_NEVER_EMPTY = (
    "metrics",
    "monitor",
    "freeze_trunk",
    "linear_path",
    "forest",
    "heads",
    "relative_loss",
    "serve",
)


def nested(key: str, value: Any) -> dict[str, Any]:
    """
    >>> nested("data.size", 8)
    {'data': {'size': 8}}
    """
    return reduce(lambda inner, name: {name: inner}, reversed(key.split(".")), value)


def unknown_setting(key: str, classes: Mapping[str, type], own_options: Sequence[str] = ()) -> InputError:
    """For a name outside every section. With a command's `own_options`, it is spelt as an option."""
    names = [
        *KEYS,
        *(f"{name}.{item}" for name in SECTIONS for item in arguments_of(name, classes.get(name))),
    ]
    what, dashes = ("option", "--") if own_options else ("setting", "")
    if (meant := _SYNONYMS.get(key, re.sub(r"^method\.", "method_args.", key))) != key:
        return InputError(f"Unknown {what} '{dashes}{key}'. Did you mean '{dashes}{meant}'?")
    return unknown(what, dashes + key, [*own_options, *(dashes + name for name in names)])


def check_names(given: Mapping[str, Any], flags: Sequence[str], classes: Mapping[str, type]) -> None:
    """jsonargparse would refuse an unknown name without a suggestion, and let an empty value pass."""
    pairs = [flag[2:].split("=", 1) for flag in flags]
    for layer in [given, *(nested(key.rstrip("+"), None if text == "null" else text) for key, text in pairs)]:
        for key, value in layer.items():
            if key not in KEYS:
                raise unknown_setting(key, classes)
            if isinstance(value, dict) and key not in ("metrics", *SECTIONS):
                raise unknown_setting(f"{key}.{next(iter(value), '')}", classes)
            if key in _NEVER_EMPTY and value is None:
                raise _empty(key)
            if key in SECTIONS:
                _check_arguments(key, value, arguments_of(key, classes.get(key)), classes.get(key))


def _check_arguments(
    section: str, arguments: Any, known: Mapping[str, inspect.Parameter], cls: type | None
) -> None:
    if not isinstance(arguments, dict):
        raise InputError(
            f"{section} holds settings of its own, as in --{section}.NAME VALUE; found {arguments!r}."
        )
    for key, value in arguments.items():
        if section == "trainer" and key in NOT_HONOURED:
            continue
        if key not in known:
            raise _unknown_argument(section, key, known, cls)
        annotation = known[key].annotation
        if (
            value is None
            and known[key].default is not None
            and not re.search("None|Optional", str(annotation))
        ):
            raise _empty(f"{section}.{key}")
        for kind in (annotation, *get_args(annotation)):
            if isinstance(value, dict) and isinstance(kind, type) and dataclasses.is_dataclass(kind):
                _check_arguments(f"{section}.{key}", value, parameters_of(kind), kind)


def _unknown_argument(section: str, key: str, known: Mapping[str, Any], cls: type | None) -> InputError:
    if cls is not None and section == "data" and (others := _presets_that_take(key)):
        return InputError(
            f"Unknown setting 'data.{key}': {cls.__name__} does not take it. "
            f"Start from a preset whose data does: {' or '.join(f'--config {name}' for name in others)}."
        )
    if cls is not None and (section, key) == ("backbone", "members"):
        return InputError(
            f"{cls.__name__} has no members: only ResidualMLP, the backbone for tables, does. Leave --members out, "
            "or average several models with --method ensemble."
        )
    if not known:
        fix = f"{cls.__name__} takes none." if cls else f"Give --{section} CLASS too."
        return InputError(f"Unknown setting '{section}.{key}'. {fix}")
    error = unknown(f"{section} setting", key, known)
    if cls is None and section == "optimizer":
        return InputError(f"{error} For another optimiser's settings, name it, as in --optimizer SGD.")
    return InputError(f"{error} These are the settings of {cls.__name__}.") if cls else error


def _presets_that_take(argument: str) -> list[str]:
    """One preset for each data source that has the argument."""
    by_class: dict[str, str] = {}
    for preset in sorted(presets(), key=len):
        if path := read_layer(preset).get("data", {}).get("class_path"):
            by_class.setdefault(path, preset)
    return [
        preset
        for path, preset in by_class.items()
        if argument in parameters_of(import_class(path, *CLASS_SETTINGS["data"]))
    ]


def _empty(key: str) -> InputError:
    return InputError(f"{key} is empty. Give it a value, or leave it out.")


def reworded(error: BaseException, setting: str = "a setting") -> InputError:
    """jsonargparse nests a line for each level and each member of a union. Keep the key and the causes."""
    text = str(error)
    if missing := re.match("the following arguments are required: (.*)", text):
        return InputError(f"Give a value for {missing[1]}.")
    text = re.sub(r"dot import path string: (.*)", r"the name or path of a class\nGiven value: \1", text)
    text = re.sub(r"(?<=Literal)\[(.*)\]", lambda choices: choices[1].replace(", ", " or "), text)
    keys = [key for key in dict.fromkeys(re.findall(r'Parser key "([^"]+)"', text)) if key != "layer"]
    found = re.findall(r"(?:Given|Got) value: (.*)", text)
    frame = (
        r'Parser key "[^"]+":|Problem with given class_path \S+:|Does not validate against any of the Union \w+'
        r"|Subtypes: .*|Errors:|(Given|\. Got) value.*|Expected a <class 'NoneType'>|<class '|'>|typing\.|Literal"
    )
    lines = dict.fromkeys(line.strip(" -.") for line in re.sub(frame, "", text).splitlines())
    expected = [line.removeprefix("Expected a ") for line in lines if line.startswith("Expected a ")]
    causes = [line for line in lines if line and not line.startswith("Expected a ")]
    cause = "; ".join(causes) or f"expected {' or '.join(expected)}" + (
        f", found {found[0]}" if found else ""
    )
    hint = compatibility_hint()
    return InputError(f"Bad value for {'.'.join(keys) or setting}: {cause}. {hint}".strip())
