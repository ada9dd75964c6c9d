"""Every setting, with its type and default. jsonargparse reads them from the classes' signatures."""

import inspect
import re
from argparse import SUPPRESS
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import torch
from jsonargparse import ArgumentParser
from torch import nn
from torch.optim.lr_scheduler import LRScheduler
from torchmetrics import Metric

from mtg.classes import import_class, new_parser, parameters_of
from mtg.config.trainer import NOT_HONOURED, TrainerSettings
from mtg.data.module import AnyDataModule
from mtg.errors import unknown
from mtg.training import methods
from mtg.training.loss import Loss
from mtg.training.optimizer import Optimizer

AUTO = "auto"  # as `groups`, it lets the run choose K
# The settings that name a class: its base, and the package where a bare name is found.
CLASS_SETTINGS: dict[str, tuple[type, str]] = {
    "data": (AnyDataModule, "mtg.data"),
    "backbone": (nn.Module, "mtg.models"),
    "stem": (nn.Module, "mtg.models"),
    "loss": (Loss, "mtg.training"),
    "optimizer": (torch.optim.Optimizer, "torch.optim"),
    "lr_scheduler": (LRScheduler, "torch.optim.lr_scheduler"),
}
SECTIONS = ["method_args", *CLASS_SETTINGS, "trainer"]
OWN_MODULE_KEYS = ["model", "task_losses"]  # the parser leaves these alone: a user's class may take anything
_MODEL_KEYS = [
    "together",
    "apart",
    "trunk",
    "freeze_trunk",
    "linear_path",
    "forest",
    "heads",
    "relative_loss",
    "serve",
    "tune",
    "trial_steps",
]
KEYS = [
    "method",
    "method_args",
    "groups",
    "seed",
    *CLASS_SETTINGS,
    *OWN_MODULE_KEYS,
    *_MODEL_KEYS,
    "metrics",
    "monitor",
    "trainer",
]


@dataclass
class Stepping:
    """When the scheduler steps.

    Args:
        interval: By default each epoch, but each step for OneCycleLR and CyclicLR.
        monitor: What ReduceLROnPlateau watches.
    """

    interval: Literal["epoch", "step"] | None = None
    monitor: Literal["val_loss"] = "val_loss"


@lru_cache(maxsize=32)  # reading the signatures takes longer than parsing, and a study parses for each run
def settings_parser(**classes: type) -> ArgumentParser:
    """The parser of a config whose sections name these classes. `--layer` takes settings as YAML."""
    parser = new_parser(allow_abbrev=False, print_config=None)
    parser.add_argument("--layer", action="config")
    add_run_settings(parser)
    add_model_settings(parser)
    add_metric_settings(parser)
    for name in SECTIONS:
        add_section(parser, name, classes.get(name))
    return parser


def add_run_settings(parser: Any) -> None:
    """What differs between the runs of a study, besides the method."""
    add = parser.add_argument
    add("--groups", type=int | Literal["auto"], default=3, help="K, the number of models. auto chooses it.")
    add("--seed", type=int, default=0, help="Seeds the weights, the order of the data and the augmentation.")


def add_model_settings(parser: Any) -> None:
    add = parser.add_argument
    add(
        "--together",
        type=list[list[str]] | None,
        help="Lists of tasks that must share a model, as '[[a, b]]'.",
    )
    add("--apart", type=list[list[str]] | None, help="Lists of tasks of which no two may share a model.")
    add("--trunk", type=str | None, help="The backbone's last layer that the K models share, as layer2.")
    add("--freeze_trunk", type=bool, default=False, help="Keep the trunk's pretrained weights as they are.")
    add("--linear_path", type=bool, default=False, help="Fit a linear model first, and learn what it leaves.")
    add(
        "--forest",
        type=bool,
        default=False,
        help="On a table, let extra trees share the answers if that helps.",
    )
    add(
        "--heads",
        type=Literal["own", "pooled", "pooled_by_task"],
        default="own",
        help="With a task column: a head for each task, or one for each model, on a common scale or each task's.",
    )
    add("--relative_loss", type=bool, default=True, help="Weigh regressions and maps by 1 / their loss.")
    add(
        "--serve",
        type=Literal["auto", "blend", "one"],
        default="auto",
        help="Answer a task from a blend of the K models, or from one. auto is a blend, unless that is costly.",
    )
    add(
        "--tune",
        type=list[dict[str, Any]] | None,
        help="Other settings to try. One model is trained with each and without, and validation data chooses.",
    )
    add(
        "--trial_steps",
        type=int | None,
        help="Cut the trials of tune to so many steps, or to a fifth of the run.",
    )


def add_metric_settings(parser: Any) -> None:
    add = parser.add_argument
    add("--metrics", type=list[Metric], default=[], help="Further torchmetrics, by name or class_path.")
    add("--monitor", type=str, default="loss", help="The validation metric that picks the epoch, as auroc.")


def add_section(parser: Any, name: str, cls: type | None) -> None:
    """The options --NAME.ARGUMENT, for the class that the config names there."""
    for part, skipped in _parts(name, cls).items():
        parser.add_class_arguments(
            part, name, as_group=False, skip=skipped, instantiate=False, fail_untyped=False
        )
    if name == "trainer":
        for option in NOT_HONOURED:
            parser.add_argument(f"--trainer.{option}", type=Any, help=SUPPRESS)


def arguments_of(name: str, cls: type | None) -> Mapping[str, inspect.Parameter]:
    """What `add_section` offers."""
    return {
        key: parameter
        for part, skipped in _parts(name, cls).items()
        for key, parameter in parameters_of(part).items()
        if key not in skipped
    }


def _parts(name: str, cls: type | None) -> dict[type, set[str]]:
    """The classes whose arguments make up a section, each with the arguments that mtg supplies itself."""
    objects = {"algorithm", "scheduler", "interval"}
    if name == "trainer":
        return {TrainerSettings: set()}
    if cls is None:
        return {Optimizer: objects} if name == "optimizer" else {}
    first = set(list(parameters_of(cls))[:1])
    if name == "optimizer":
        return {Optimizer: objects | {"weight_decay", "reference_steps"}, cls: first | {"lr"}}
    if name == "lr_scheduler":
        return {Stepping: set(), cls: first | {"monitor"}}
    return {cls: set()}


def method_classes() -> dict[str, type[methods.Method]]:
    names = [name for name in methods.__all__ if name != "Method"]
    return {re.sub("(?<!^)(?=[A-Z])", "-", name).lower(): getattr(methods, name) for name in names}


def method_class(name: str) -> type[methods.Method]:
    if "." in name:
        return import_class(name, methods.Method, methods.__name__)
    if name not in method_classes():
        raise unknown("method", name, method_classes())
    return method_classes()[name]
