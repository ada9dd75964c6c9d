"""From a config and its data to a run's untrained module."""

from dataclasses import replace
from typing import Any

from mtg.classes import path_of
from mtg.config import Config
from mtg.data import TaskDataModule
from mtg.errors import InputError
from mtg.models.description import describe_models
from mtg.models.flops import count_flops
from mtg.models.networks import Networks
from mtg.models.served import served_models
from mtg.runs.training import Training
from mtg.runs.tuning import alternatives
from mtg.tasks.per_pixel import is_per_pixel
from mtg.training.linear_fit import MOST_INPUTS, suits_linear_path
from mtg.training.methods import Mtl
from mtg.training.methods.equal_cost import EqualCost
from mtg.training.module import GroupingModule


def checked_module(training: Training) -> GroupingModule:
    """Building it finds what is wrong with the config or the data."""
    config, method, tasks = training.config, training.config.method(), training.data.tasks
    count = method.model_count(len(tasks), config["groups"])
    if (most := config["groups"] if method.matches_cost else count) > len(tasks):
        raise InputError(
            f"{most} models are more than the {len(tasks)} tasks. Set --groups to {len(tasks)} or fewer."
        )
    training.data.global_batch_size(training.processes.size)
    if config["linear_path"] and not suits_linear_path(training.data):
        raise InputError(
            f"linear_path needs a table with up to {MOST_INPUTS:,} inputs, whose tasks share its rows. Turn it off."
        )
    for other in alternatives(training)[1:]:
        replace(other, config=other.config.updated(linear_path=False)).module(Mtl(), 1, 0)
    if isinstance(method, EqualCost):
        networks = method.networks(
            Networks.of(config.settings),
            config["groups"],
            lambda networks, models: _flops(training.with_networks(networks), models),
            any(map(is_per_pixel, tasks)),
        )
        training = training.with_networks(networks)
    module = training.module(method, count, config["seed"])
    module.description = _description(module, training.config, training.data)
    return module


def _flops(training: Training, count: int) -> int:
    """Of `count` models that each serve some of the tasks."""
    models = training.module(Mtl(), count, 0).models
    served = served_models(models, [task % count for task in range(len(models.tasks))])
    if not (flops := count_flops(served, training.data.sample_inputs())):
        raise InputError("The backbone's FLOPs cannot be counted, so no width can match them. Use ensemble.")
    return flops


def _description(module: GroupingModule, config: Config, data: TaskDataModule) -> dict[str, Any]:
    """What it takes to build the module again, without the data."""
    varies = getattr(data.examples.inputs, "varies_in_shape", False)
    networks = Networks.of(config.settings).split()
    return {
        **describe_models(module.models, networks.backbone, networks.stem, data.sample_inputs(8), varies),
        "method": {"class_path": path_of(type(module.method)), "init_args": config["method_args"]},
        "loss": config["loss"],
        "optimizer": config["optimizer"],
        "lr_scheduler": config["lr_scheduler"],
        "metrics": config["metrics"] or [],
        "monitor": config["monitor"],
        "relative_loss": config["relative_loss"],
    }
