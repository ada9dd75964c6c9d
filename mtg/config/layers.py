"""Reads presets and config files, and lays one set of settings over another.

In a layer, the arguments of a section's class stand beside its `class_path`.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from datetime import date
from functools import partial, reduce
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import yaml

from mtg.classes import import_class, path_of
from mtg.config.migrations import DEFAULTS, migrated
from mtg.config.own_model import model_section
from mtg.config.schema import CLASS_SETTINGS
from mtg.config.tuning import dotted, without_given
from mtg.errors import InputError, unknown
from mtg.files import paths
from mtg.files.paths import PRESETS
from mtg.files.storage import check_format
from mtg.files.text import read_text
from mtg.training import Loss, Optimizer

Source: TypeAlias = str | Path | Mapping[str, Any]
Layer: TypeAlias = dict[str, Any]
CONFIG_ENDINGS = (".yaml", ".yml", ".json")
_LOWEST: Layer = {"method": "stch-set", "loss": {"class_path": path_of(Loss)}}
# What a section keeps when it names another class.
_KEPT = {
    "data": ("batch_size", "batch_size_is", "num_workers"),
    "optimizer": ("lr", "schedule", "warmup", "patience"),
}


def presets() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.yaml"))


def preset_files() -> list[dict[str, Any]]:
    return [read_file(_find(name)) for name in presets()]


def read_layers(sources: Sequence[Source], overrides: Mapping[str, Any]) -> list[Layer]:
    return [read_layer(source) for source in (*sources, overrides)]


def presets_below(layers: Sequence[Layer], data: type | None = None) -> list[str]:
    """The preset that the layers need, if any: that of the data's class, or else `digits`.

    The last layer is the overrides. `data` is the class of a data object.
    """
    if any(layer.get("model") for layer in layers):
        return ["module"]
    sections = [layer["data"] or {} for layer in layers if "data" in layer]
    if data is None and (named := [section["class_path"] for section in sections if "class_path" in section]):
        data = import_class(named[-1], *CLASS_SETTINGS["data"])
    preset = getattr(data, "preset", None)
    if data is None and "path" in (given := {key for section in sections for key in section}):
        preset = "text" if "text" in given else "table"
    names_backbone = any("class_path" in (layer.get("backbone") or {}) for layer in layers)
    return [preset] if preset and (data is None or not names_backbone) else digits_below(layers[:-1])


def digits_below(layers: Sequence[Layer]) -> list[str]:
    """Unless they name the data. `data: null` counts, since it is the mark of a run that was given an object."""
    sections = [layer["data"] for layer in layers if "data" in layer]
    return [] if any(section is None or "class_path" in section for section in sections) else ["digits"]


def stacked(layers: Sequence[Layer], data: type | None = None) -> Layer:
    """The layers laid over each other, above the preset that they need."""
    return reduce(overlay, [*map(read_layer, presets_below(layers, data)), *layers], _LOWEST)


def read_layer(source: Source) -> Layer:
    """The settings of a preset, a file or a mapping, as nested plain values."""
    layer = _plain(_spread_optimizer(source) if isinstance(source, Mapping) else read_file(_find(source)))
    layer.pop("former_defaults", None)
    generation = layer.pop("defaults", DEFAULTS)
    if generation not in range(1, DEFAULTS + 1):
        raise InputError(
            f"The config has `defaults: {generation}`, and this mtg knows 1 to {DEFAULTS}. Upgrade mtg."
        )
    for name, (base, package) in CLASS_SETTINGS.items():
        if layer.get(name) is not None:
            layer[name] = _class_setting(name, layer[name], base, package)
    if layer.get("model") is not None:
        layer["model"] = model_section(layer["model"])
    if "members" in layer:  # short for the backbone's own argument
        layer["backbone"] = (layer.get("backbone") or {}) | {"members": layer.pop("members")}
    if isinstance(layer.get("metrics"), str | dict):
        layer["metrics"] = [layer["metrics"]]
    if isinstance(trainer := layer.get("trainer"), dict):
        if isinstance(trainer.get("callbacks"), str | dict):
            trainer["callbacks"] = [trainer["callbacks"]]
        if isinstance(trainer.get("strategy"), dict):  # refused later, by its name
            trainer["strategy"] = trainer["strategy"].get("class_path")
    return layer if generation == DEFAULTS else migrated(layer, generation)


def generation_of(path: Path) -> int:
    """The generation of defaults that a stored config was written under."""
    generation = read_file(path).get("defaults")
    return generation if isinstance(generation, int) else DEFAULTS


def overlay(lower: Mapping[str, Any], upper: Mapping[str, Any], section: str = "") -> dict[str, Any]:
    """Mappings merge, and `key+` appends to a list. Another class or method starts from its own defaults.

    jsonargparse's own merge would replace a mapping, and carry a `width` over from one backbone to the next.
    """
    merged = dict(lower)
    if upper.get("class_path", lower.get("class_path")) != lower.get("class_path"):
        merged = {key: value for key, value in lower.items() if key in _KEPT.get(section, ())}
    if not section and "method" in lower and upper.get("method", lower["method"]) != lower["method"]:
        merged["method_args"] = {}
    if not section and lower.get("tune"):
        before = dict(dotted(lower))
        given = [
            key for key, value in dotted(upper) if not key.endswith(".class_path") or value != before.get(key)
        ]
        merged["tune"] = without_given(lower["tune"], given)
    for key, value in upper.items():
        if key.endswith("+") and section in ("", "trainer"):  # elsewhere, it may be a task's name
            merged[key[:-1]] = [
                *(merged.get(key[:-1]) or []),
                *(value if isinstance(value, list) else [value]),
            ]
        elif isinstance(value, dict):
            below = merged.get(key)
            merged[key] = overlay(below if isinstance(below, dict) else {}, value, key)
        else:
            merged[key] = value
    return merged


def _spread_optimizer(settings: Mapping[str, Any]) -> Mapping[str, Any]:
    """An `Optimizer` object holds what a config keeps under `optimizer` and `lr_scheduler`."""
    if not isinstance(settings.get("optimizer"), Optimizer):
        return settings
    section = _plain(settings["optimizer"])
    algorithm, scheduler, interval = (section.pop(key) for key in ("algorithm", "scheduler", "interval"))
    if algorithm:
        unset = (("weight_decay", 0), ("reference_steps", None))
        section = {key: value for key, value in section.items() if (key, value) not in unset}
        section |= {"class_path": algorithm["class_path"], **algorithm.get("init_args", {})}
    stepped = {"lr_scheduler": scheduler | {"interval": interval}} if scheduler else {}
    return {**settings, "optimizer": section, **stepped}


def _find(source: str | Path) -> Path:
    if source in presets():
        return PRESETS / f"{source}.yaml"
    path = Path(source).expanduser()
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        raise unknown("preset", str(source), presets())
    return path / paths.CONFIG if path.is_dir() else path


class _NoRepeatedKeys(yaml.SafeLoader):
    """PyYAML would keep the last of two equal keys, and silently drop the other's settings."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [key.value for key, _ in node.value]
        for position, (key, _) in enumerate(node.value):
            if key.value in keys[:position]:
                raise yaml.YAMLError(f"line {key.start_mark.line + 1} repeats {key.value!r}. Keep it once.")
        return super().construct_mapping(node, deep)


def read_file(path: Path) -> dict[str, Any]:
    try:
        content = yaml.load(read_text(path), _NoRepeatedKeys)
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold settings, such as `groups: 3`.")
    if "format" in content:
        check_format(content.pop("format"), path)
        content.setdefault("defaults", 1)
    return content


def _plain(value: Any) -> Any:
    if isinstance(value, partial):
        return {**_plain(value.func), "init_args": _plain(value.keywords)}
    if isinstance(value, type):
        return {"class_path": _plain(path_of(value))}
    if dataclasses.is_dataclass(value):
        return _plain(vars(value))
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, str) and value.startswith("lightning.pytorch."):
        # The same classes, from the package that mtg is built on.
        return value.replace("lightning.pytorch", "pytorch_lightning", 1)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Path | date):  # YAML reads a folder named 2024-05-01 as a date
        return str(value)
    if isinstance(value, pd.DataFrame):
        raise InputError(
            "A DataFrame cannot be stored in config.yaml. Pass it first, as in mtg.fit(frame, targets=...)."
        )
    if not isinstance(value, str | int | float | None):
        raise InputError(
            f"A {type(value).__name__} object cannot be stored in config.yaml. Give its class, a "
            "functools.partial of its class, or its class_path and init_args."
        )
    return value


def _class_setting(name: str, value: Any, base: type, package: str) -> dict[str, Any]:
    given = {"class_path": value} if isinstance(value, str) else value
    if not isinstance(given, dict) or not isinstance(given.get("init_args") or {}, dict):
        raise InputError(
            f"{name} takes a class, a class_path with init_args, or a functools.partial of a class; "
            f"found {type(value).__name__}."
        )
    beside = {key: item for key, item in given.items() if key not in ("class_path", "init_args")}
    setting = overlay(given.get("init_args") or {}, beside, name)
    if given.get("class_path") == "pytorch_lightning.cli.ReduceLROnPlateau":  # torch's, with a `monitor`
        setting["class_path"] = "torch.optim.lr_scheduler.ReduceLROnPlateau"
    elif "class_path" in given:
        setting["class_path"] = path_of(import_class(str(given["class_path"]), base, package))
    return setting
