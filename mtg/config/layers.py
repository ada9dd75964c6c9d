"""Reads presets and config files, and lays one set of settings over another."""

import dataclasses
from collections.abc import Mapping
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import yaml

from mtg.classes import import_class, path_of
from mtg.config.migrations import DEFAULTS, migrated
from mtg.config.schema import CLASS_SETTINGS
from mtg.errors import InputError, unknown
from mtg.files import layout
from mtg.files.bundled import PRESETS
from mtg.files.storage import check_format
from mtg.files.text import read_text

Source: TypeAlias = str | Path | Mapping[str, Any]
_ANY_DATA_TAKES = ("batch_size", "batch_size_is", "num_workers")


def presets() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.yaml"))


def read_layer(source: Source) -> dict[str, Any]:
    """The settings of a preset, a file or a mapping, as nested plain values."""
    layer = _plain(source if isinstance(source, Mapping) else _read_file(_find(source)))
    generation = layer.pop("defaults", DEFAULTS)
    if generation not in range(1, DEFAULTS + 1):
        raise InputError(
            f"The config has `defaults: {generation}`, and this mtg knows 1 to {DEFAULTS}. Upgrade mtg."
        )
    for name, (base, package) in CLASS_SETTINGS.items():
        if layer.get(name) is not None:
            layer[name] = _class_setting(name, layer[name], base, package)
    return layer if generation == DEFAULTS else migrated(layer, generation)


def overlay(lower: Mapping[str, Any], upper: Mapping[str, Any]) -> dict[str, Any]:
    """Another class or method starts from its own defaults, not from the arguments of the one before."""
    merged = dict(lower)
    if upper.get("class_path", lower.get("class_path")) != lower.get("class_path"):
        merged["init_args"] = {k: v for k, v in lower.get("init_args", {}).items() if k in _ANY_DATA_TAKES}
    if "method" in lower and upper.get("method", lower["method"]) != lower["method"]:
        merged["method_args"] = {}
    for key, value in upper.items():
        below = merged.get(key)
        merged[key] = overlay(below, value) if isinstance(below, dict) and isinstance(value, dict) else value
    return merged


def _find(source: str | Path) -> Path:
    if source in presets():
        return PRESETS / f"{source}.yaml"
    path = Path(source).expanduser()
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        raise unknown("preset", str(source), presets())
    return path / layout.CONFIG if path.is_dir() else path


class _NoRepeatedKeys(yaml.SafeLoader):
    """PyYAML would keep the last of two equal keys, and silently drop the other's settings."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [key.value for key, _ in node.value]
        for position, (key, _) in enumerate(node.value):
            if key.value in keys[:position]:
                raise yaml.YAMLError(f"line {key.start_mark.line + 1} repeats {key.value!r}. Keep it once.")
        return super().construct_mapping(node, deep)


def _read_file(path: Path) -> dict[str, Any]:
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
        # The same classes, in mtg's flavour.
        return value.replace("lightning.pytorch", "pytorch_lightning", 1)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Path | date):  # YAML reads a folder named 2024-05-01 as a date
        return str(value)
    if not isinstance(value, str | int | float | None):
        raise InputError(
            f"A {type(value).__name__} object cannot be stored in config.yaml. Give its class, a "
            "functools.partial of its class, or its class_path and init_args."
        )
    return value


def _class_setting(name: str, value: Any, base: type, package: str) -> dict[str, Any]:
    """Spell out the shorthands: a bare class name, and arguments that stand beside `class_path`."""
    given = {"class_path": value} if isinstance(value, str) else value
    if not isinstance(given, dict) or not isinstance(given.get("init_args") or {}, dict):
        raise InputError(
            f"{name} takes a class, a class_path with init_args, or a functools.partial of a class; "
            f"found {type(value).__name__}."
        )
    arguments = {key: item for key, item in given.items() if key not in ("class_path", "init_args")}
    setting: dict[str, Any] = {"init_args": overlay(given.get("init_args") or {}, arguments)}
    if "class_path" in given:
        setting["class_path"] = path_of(import_class(str(given["class_path"]), base, package))
    return setting
