"""The complete settings of one run."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import yaml

from mtg.classes import build, import_class, path_of
from mtg.config.checking import completed
from mtg.config.layers import Source, overlay, read_layer
from mtg.config.methods import method_class
from mtg.config.migrations import DEFAULTS
from mtg.config.schema import CLASS_SETTINGS, TrainerSettings
from mtg.data import TaskDataModule
from mtg.errors import InputError
from mtg.files.storage import FORMAT
from mtg.training.loss import Loss
from mtg.training.methods import Method
from mtg.training.optimizer import Optimizer

_DEFAULTS = {"method": "stch-set", "method_args": {}, "loss": {"class_path": path_of(Loss), "init_args": {}}}
# A run may resume with other values of these, since they do not touch its figures.
_INCIDENTAL = ("enable_progress_bar", "checkpoint_minutes", "log_every_n_steps", "logger")


@dataclass(frozen=True)
class Config:
    """`settings` is what config.yaml holds. `data_object` stands in for a data source that YAML cannot hold."""

    settings: dict[str, Any]
    data_object: TaskDataModule | None = None

    @classmethod
    def resolve(cls, sources: Sequence[Source], overrides: Mapping[str, Any]) -> "Config":
        """Lay the sources over each other, then the overrides. If no source names the data, `digits` is lowest."""
        overrides, data = dict(overrides), overrides.get("data")
        if data is not None and not isinstance(data, str | Mapping | type) and not callable(data):
            import_class(path_of(type(data)), *CLASS_SETTINGS["data"])
            overrides["data"] = None
        else:
            data = None
        layers = [read_layer(source) for source in sources]
        if not any(map(_names_its_data, layers)):
            layers.insert(0, read_layer("digits"))
        settings = completed(reduce(overlay, [*layers, read_layer(overrides)], _DEFAULTS))
        if data is None and settings["data"] is None:
            raise InputError(
                "The config names no data: its run was given a DataModule object. Pass that again."
            )
        return cls(settings, data)

    def updated(self, **overrides: Any) -> "Config":
        return Config(completed(overlay(self.settings, read_layer(overrides))), self.data_object)

    def __getitem__(self, key: str) -> Any:
        return self.settings[key]

    def to_yaml(self) -> str:
        return yaml.safe_dump(
            {"format": FORMAT, "defaults": DEFAULTS, **self.settings}, sort_keys=False, allow_unicode=True
        )

    def differences(self, stored: Source) -> list[str]:
        """Where a stored config disagrees with this one, in words."""
        here, there = dict(_leaves(self.settings)), dict(_leaves(completed(read_layer(stored))))
        return [
            f"{key} was {there.get(key)!r} and is now {here.get(key)!r}"
            for key in here | there
            if here.get(key) != there.get(key)
            and not key.startswith(tuple(f"trainer.{n}" for n in _INCIDENTAL))
        ]

    def data(self) -> TaskDataModule:
        return self.data_object or build(self["data"], TaskDataModule)

    def method(self) -> Method:
        return build(
            {"class_path": path_of(method_class(self["method"])), "init_args": self["method_args"]}, Method
        )

    def loss(self) -> Loss:
        return build(self["loss"], Loss)

    def optimizer(self) -> Optimizer:
        return build(self["optimizer"], Optimizer)

    def trainer(self) -> TrainerSettings:
        return build(self["trainer"], TrainerSettings)


def _names_its_data(layer: Mapping[str, Any]) -> bool:
    """`data: null` counts, since it is the mark of a run that was given an object."""
    return "data" in layer and (layer["data"] is None or "class_path" in layer["data"])


def _leaves(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _leaves(value, prefix if key == "init_args" else f"{prefix}{key}.")
        else:
            yield prefix + key, value
