"""The complete settings of one run."""

import os
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ArgumentError
from lightning_fabric.utilities.exceptions import MisconfigurationException
from torchmetrics import Metric

from mtg.classes import build, import_class, new_parser, path_of
from mtg.config.checking import completed
from mtg.config.layers import (
    Source,
    generation_of,
    overlay,
    preset_files,
    presets,
    read_layer,
    read_layers,
    stacked,
)
from mtg.config.messages import nested, reworded
from mtg.config.migrations import DEFAULTS, aged_object, with_defaults_of
from mtg.config.own_model import check_model_settings, source_of, split_off_model
from mtg.config.schema import AUTO, CLASS_SETTINGS, method_class
from mtg.config.trainer import TrainerSettings
from mtg.config.tuning import dotted
from mtg.data import TaskDataModule
from mtg.data.loaders.reading import holds_loaders
from mtg.data.loaders.source import Loaders
from mtg.errors import InputError
from mtg.files.storage import FORMAT
from mtg.models.networks import Networks
from mtg.models.own_module import ModuleSource
from mtg.models.survey import survey
from mtg.training.loss import Loss
from mtg.training.methods import Method
from mtg.training.optimizer import Optimizer, optimizer_from

# A run may resume with other values of these: they say where it runs and what it shows, not what it learns.
_INCIDENTAL = (
    "data.num_workers",
    "trainer.accelerator",
    "trainer.benchmark",
    "trainer.checkpoint_minutes",
    "trainer.detect_anomaly",
    "trainer.deterministic",
    "trainer.enable_progress_bar",
    "trainer.log_every_n_steps",
    "trainer.logger",
    "trainer.profiler",
    "trainer.strategy",
)
# So are these, unless each device takes a batch of its own: then they change the recipe.
_INCIDENTAL_TO_A_GLOBAL_BATCH = ("trainer.devices", "trainer.num_nodes", "trainer.sync_batchnorm")
_USUAL_GROUPS = 3
_SCALED_BY_LENGTH = {"optimizer.lr", "optimizer.weight_decay"}


@dataclass(frozen=True)
class Config:
    """`settings` is what config.yaml holds. `data_object` and `model_object` stand in for what YAML cannot hold."""

    settings: dict[str, Any]
    data_object: TaskDataModule | None = None
    has_default_groups: bool = field(default=False, compare=False)
    model_object: ModuleSource | None = None

    @classmethod
    def resolve(
        cls, sources: Sequence[Source], overrides: Mapping[str, Any], flags: Sequence[str] = ()
    ) -> "Config":
        """Lay the sources over each other, then the overrides, then a command line's `--KEY=VALUE` flags."""
        overrides = dict(overrides)
        model = split_off_model(overrides)
        data = _split_off_data(overrides)
        layers = read_layers(sources, overrides)
        settings = completed(stacked(layers, None if data is None else type(data)), flags)
        if model is not None:  # it replaces any other, arguments and all
            settings["model"] = overrides["model"]
        check_model_settings(settings, has_object=model is not None)
        data = _suited_data(data, settings)
        own = [
            layer
            for source, layer in zip((*sources, overrides), layers, strict=True)
            if source not in presets()
        ]
        given = {key for layer in own for key, _ in dotted(layer)} | {
            flag[2:].partition("=")[0] for flag in flags
        }
        if given & _SCALED_BY_LENGTH and "optimizer.reference_steps" not in given:
            settings = _unscaled(settings)
        return cls(settings, data, "groups" not in given, model)

    def for_tasks(self, count: int) -> "Config":
        """A K that the user has not chosen is at most the number of tasks."""
        if not self.has_default_groups or self["groups"] <= count:
            return self
        return self.with_settings(groups=count)

    def with_some_groups(self) -> "Config":
        """Give a config whose K is a number. Until `auto` has chosen, it stands for the usual K."""
        if self["groups"] != AUTO:
            return self
        return replace(self.with_settings(groups=_USUAL_GROUPS), has_default_groups=True)

    def with_settings(self, **settings: Any) -> "Config":
        """Replace whole settings by values that are complete already. Unlike `updated`, this parses nothing."""
        return replace(self, settings=self.settings | settings)

    def updated(self, **overrides: Any) -> "Config":
        return replace(self, settings=completed(overlay(read_layer(self.settings), read_layer(overrides))))

    @cached_property
    def alternatives(self) -> list["Config"]:
        """What `tune` chooses from: this config, and then each of its alternatives."""
        plain = replace(self, settings=self.settings | {"tune": None}, has_default_groups=False)
        layers = [
            reduce(overlay, [nested(*item) for item in changes.items()]) for changes in self["tune"] or ()
        ]
        return [plain, *(plain.updated(**layer) for layer in layers)]

    def continuing(self, stored: Path) -> "Config":
        """With the defaults that the config at `stored` began with, so that the same command goes on with it."""
        if not stored.is_file() or (generation := generation_of(stored)) >= DEFAULTS:
            return self
        return replace(
            self,
            settings=with_defaults_of(self.settings, generation, preset_files(), read_layer(stored)),
            data_object=self.data_object and aged_object(self.data_object, generation),
        )

    def __getitem__(self, key: str) -> Any:
        return self.settings[key]

    def to_yaml(self) -> str:
        return yaml.safe_dump(
            {"format": FORMAT, "defaults": DEFAULTS, **self.settings}, sort_keys=False, allow_unicode=True
        )

    def differences(self, stored: Source) -> list[str]:
        """Where a stored config describes another training than this one, in words."""
        here, there = dict(dotted(self.settings)), dict(dotted(completed(read_layer(stored))))
        batch = here.get("data.batch_size_is") or getattr(self.data_object, "batch_size_is", "global")
        incidental = _INCIDENTAL + (_INCIDENTAL_TO_A_GLOBAL_BATCH if batch == "global" else ())
        return [
            f"{key} was {there.get(key)!r} and is now {here.get(key)!r}"
            for key in here | there
            if not _same(here.get(key), there.get(key)) and ".".join(key.split(".")[:2]) not in incidental
        ]

    def data(self) -> TaskDataModule:
        if self["model"] is not None:
            source = (
                _built_data(self["data"]) if self.data_object is None else vars(self.data_object)["source"]
            )
            return Loaders(
                source, self["trainer"], partial(survey, self.model(), weighs_losses=self["relative_loss"])
            )
        data = self.data_object or build(self["data"], TaskDataModule)
        data._suit_encoder(Networks.of(self.settings).encoder_inputs)
        return data

    def model(self) -> ModuleSource:
        """Give what builds the user's own module. The config must have one."""
        return self.model_object or source_of(self["model"], self["task_losses"])

    def method(self) -> Method:
        return build(
            {"class_path": path_of(method_class(self["method"])), "init_args": self["method_args"]}, Method
        )

    def loss(self) -> Loss:
        return build(self["loss"], Loss)

    def metrics(self) -> list[Metric]:
        return _objects("metrics", self["metrics"], list[Metric]) if self["metrics"] else []

    def optimizer(self) -> Optimizer:
        return optimizer_from(self["optimizer"], self["lr_scheduler"])

    def trainer(self) -> TrainerSettings:
        if self["trainer"]["logger"]:
            # Lightning's MLFlowLogger writes to ./mlruns by default, which MLflow refuses without this variable.
            os.environ.setdefault("MLFLOW_ALLOW_FILE_STORE", "true")
        objects = {
            name: _objects(f"trainer.{name}", self["trainer"][name], TrainerSettings.__annotations__[name])
            for name in ("callbacks", "logger", "profiler")
            if self["trainer"][name] and isinstance(self["trainer"][name], dict | list)
        }
        return TrainerSettings(**self["trainer"] | objects)


def _split_off_data(overrides: dict[str, Any]) -> Any:
    """Take any object out of the setting `data`, and give it."""
    data = overrides.get("data")
    is_described = data is None or isinstance(data, str | Mapping | type) or callable(data)
    train = data.get("train") if isinstance(data, Mapping) and "class_path" not in data else None
    is_by_split = overrides.get("model") and isinstance(train, Iterable) and not isinstance(train, str)
    if is_described and not (is_by_split or holds_loaders(data)):
        return None
    overrides["data"] = None
    return data


def _suited_data(data: Any, settings: Mapping[str, Any]) -> TaskDataModule | None:
    """Check that the data suits the models. Only a user's own module can read any DataModule's batches."""
    if data is None and settings["data"] is None:
        if settings["model"] is not None:
            raise InputError(
                "Your module needs `data`: a LightningDataModule, or the loaders (train, val, test)."
            )
        raise InputError("The config names no data: its run was given a DataModule object. Pass that again.")
    if settings["model"] is not None:
        return None if data is None else Loaders(data)
    cls = (
        import_class(settings["data"]["class_path"], *CLASS_SETTINGS["data"]) if data is None else type(data)
    )
    if not issubclass(cls, TaskDataModule):
        raise InputError(
            f"{cls.__name__} must be a subclass of mtg.data.TaskDataModule, unless you also give a module of your own "
            "as `model`, which reads its batches."
        )
    return data


def _built_data(description: Mapping[str, Any]) -> Any:
    cls = import_class(description["class_path"], *CLASS_SETTINGS["data"])
    return build(description, cls) if description["init_args"] else cls()


def _unscaled(settings: dict[str, Any]) -> dict[str, Any]:
    """Let a user's own rate or decay hold as it is given, however long the run."""
    if not settings["optimizer"].get("reference_steps"):
        return settings
    return settings | {"optimizer": settings["optimizer"] | {"reference_steps": None}}


def _objects(name: str, description: Any, kind: Any) -> Any:
    """Like `build`, for a setting that may hold a list of classes, or one of several types."""
    parser = new_parser()
    parser.add_argument(f"--{name}", type=kind)
    try:
        return parser.instantiate(parser.parse_object({name: deepcopy(description)}))[name]
    except (ArgumentError, MisconfigurationException, TypeError, ValueError) as error:
        raise reworded(error, name) from None


def _same(first: Any, second: Any) -> bool:
    """NaN, which may mark missing pixels, is the same as NaN."""
    return first == second or repr(first) == repr(second)
