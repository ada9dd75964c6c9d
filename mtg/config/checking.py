"""Has jsonargparse check the settings, apply the command line's flags and fill in the defaults."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
import yaml
from jsonargparse import ArgumentError
from jsonargparse.typing import register_type
from torch import nn

from mtg.classes import import_class, parameters_of
from mtg.config.layers import read_layer
from mtg.config.messages import check_names, reworded
from mtg.config.schema import AUTO, CLASS_SETTINGS, KEYS, OWN_MODULE_KEYS, method_class, settings_parser
from mtg.config.trainer import check_honoured, normalised
from mtg.config.tuning import check_tunable, without_given
from mtg.errors import InputError
from mtg.models.parts import check_function, check_parts

register_type(torch.device, fail_already_registered=False)  # the default of some callbacks' arguments


def classes_of(layer: Mapping[str, Any]) -> dict[str, type]:
    """The class that each section names."""
    classes = {"method_args": method_class(str(layer["method"]))}
    for name, (base, package) in CLASS_SETTINGS.items():
        section = layer.get(name)
        if "class_path" in (section or {}):
            classes[name] = import_class(layer[name]["class_path"], base, package)
        elif name in ("backbone", "loss") or (section is not None and name != "optimizer"):
            raise InputError(
                f"{name} names no class. Give --{name} CLASS, or start from a preset with --config."
            )
    return classes


def completed(layer: Mapping[str, Any], flags: Sequence[str] = ()) -> dict[str, Any]:
    """Every setting as config.yaml holds it, with the data's paths made absolute. A flag is `--KEY=VALUE`."""
    classes = classes_of(layer)
    given = {key: value for key, value in layer.items() if key not in ("method", *OWN_MODULE_KEYS)}
    for name in CLASS_SETTINGS:
        given[name] = {key: value for key, value in (layer.get(name) or {}).items() if key != "class_path"}
    check_names(given, flags, classes)
    full = _parsed({key: value for key, value in given.items() if value != {}}, flags, classes)
    full["tune"] = without_given(full.get("tune"), [flag[2:].partition("=")[0] for flag in flags])
    check_tunable(full["tune"], classes["backbone"])
    full |= {key: layer.get(key) for key in OWN_MODULE_KEYS}
    full = {"method_args": {}, **full, "method": layer["method"], "trainer": normalised(full["trainer"])}

    for name, parameter in parameters_of(classes["method_args"]).items():
        if dataclasses.is_dataclass(parameter.default) and isinstance(full["method_args"][name], dict):
            dataclasses.replace(parameter.default, **full["method_args"][name])  # type: ignore[type-var]
    for name in getattr(classes.get("data"), "path_arguments", ()):
        if path := full["data"].get(name):
            full["data"][name] = str(Path(path).expanduser().absolute())
    for name in CLASS_SETTINGS.keys() & classes.keys():
        arguments = full.get(name, {})
        if name not in ("optimizer", "lr_scheduler"):  # these two also hold settings of mtg's own
            arguments = {"init_args": arguments}
        full[name] = {"class_path": layer[name]["class_path"], **arguments}
    if not isinstance(full["seed"], int) or full["seed"] < 0:
        raise InputError(f"seed must be at least 0, found {full['seed']}.")
    if full["groups"] != AUTO and (not isinstance(full["groups"], int) or full["groups"] < 1):
        raise InputError(f"groups, the number of models, must be at least 1, found {full['groups']}.")
    if full.get("trial_steps") is not None and full["trial_steps"] < 1:
        raise InputError(f"trial_steps must be at least 1, found {full['trial_steps']}.")
    return {key: full.get(key) for key in KEYS}


def check_stored_networks(config: Path) -> None:
    """Resuming a run with its own config opens its networks and its loss, which may be someone else's."""
    layer = read_layer(config)
    for name in ("backbone", "stem", "loss"):
        if "class_path" in (section := dict(layer.get(name) or {})):
            check_parts(
                {"class_path": section.pop("class_path"), "init_args": section}, CLASS_SETTINGS[name][0]
            )
    model = layer.get("model") or {}
    if model.get("class_path"):
        check_parts(model, nn.Module)
        if layer.get("task_losses"):
            check_function(layer["task_losses"], model["class_path"])


def _parsed(given: Mapping[str, Any], flags: Sequence[str], classes: Mapping[str, type]) -> dict[str, Any]:
    # Quoted, since jsonargparse's YAML would read a column named 1e3 as a number.
    layer = yaml.safe_dump(given, sort_keys=False, default_style='"')
    try:
        parser = settings_parser(**classes)
        parsed = parser.parse_args([f"--layer={layer}", *flags])
    except (ArgumentError, ValueError) as error:
        raise reworded(error) from None
    check_honoured(parsed["trainer"])
    try:
        return json.loads(parser.dump(parsed, format="json", skip_unset=False, skip_validation=True))
    except yaml.representer.RepresenterError as error:
        raise InputError(
            f"An argument's default, {error.args[-1]!r}, cannot be stored in config.yaml. Give it a plain value."
        ) from None
