"""From a config and its data to a run's untrained module."""

import logging
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from torch import nn
from torchmetrics import Metric

from mtg.classes import path_of
from mtg.config import Config
from mtg.data import TaskDataModule
from mtg.errors import InputError
from mtg.files import paths
from mtg.layouts import layout_for
from mtg.layouts.pooled import can_pool
from mtg.models import ModelSet
from mtg.models.description import describe_models
from mtg.models.flops import count_flops
from mtg.models.networks import Networks
from mtg.models.parts import check_parts, trust_parts
from mtg.runs.checkpoints import CheckpointFiles, latest_valid_checkpoint
from mtg.runs.sharded import check_can_shard
from mtg.runs.training import Training
from mtg.runs.tuning import alternatives
from mtg.training import Loss
from mtg.training.linear_fit import MOST_INPUTS, suits_linear_path
from mtg.training.methods import Mtl
from mtg.training.module import GroupingModule
from mtg.training.restoring import DESCRIPTION

log = logging.getLogger(__name__)


def check_recipe(training: Training) -> None:
    """What is the same for every method and seed, so that a study checks it once."""
    config, tried = training.config, list(alternatives(training).values())
    if config["freeze_trunk"] and config["backbone"]["init_args"].get("pretrained") is False:
        log.warning("The frozen trunk keeps random weights. Add --backbone.pretrained true.")
    if config["linear_path"] and not suits_linear_path(training.data):
        raise InputError(
            f"linear_path needs a table with up to {MOST_INPUTS:,} inputs, whose tasks share its rows. Turn it off."
        )
    if config["heads"] != "own" and not can_pool(training.data.tasks):
        raise InputError(
            "Pooled heads need several tasks with their own examples, of one kind and with the same classes. Give "
            "--data.task_column, or unset heads."
        )
    for other in tried[1:]:
        other.module(Mtl(), 1, 0)
    for network in filter(None, (other.config[name] for other in tried for name in ("backbone", "stem"))):
        trust_parts(network, nn.Module)
    trust_parts(config["loss"], Loss)
    for metric in config["metrics"] or ():
        trust_parts(metric, Metric)


def checked_module(training: Training, networks: Networks | None = None) -> GroupingModule:
    """Building it finds what is wrong with the config or the data. By default, the method chooses the networks."""
    config, method, tasks = training.config, training.config.method(), training.data.tasks
    count = method.model_count(len(tasks), config["groups"])
    if (most := config["groups"] if method.matches_cost else count) > len(tasks):
        raise InputError(
            f"{most} models are more than the {len(tasks)} tasks. Set --groups to {len(tasks)} or fewer."
        )
    training.data.global_batch_size(training.processes.size)
    if networks is None:
        given, reads_maps = Networks.of(config.settings), layout_for(tasks).reads_maps
        networks = method.networks(given, config["groups"], _Cost(training), reads_maps)
    training = training.with_networks(networks)
    module = training.module(method, count, config["seed"])
    if config["trainer"]["strategy"] == "sharded":
        check_can_shard(module, config["method"], config.trainer())
    module.description = _description(module, training.config, training.data)
    return module


def networks_begun_with(folder: Path, module: GroupingModule) -> Networks | None:
    """Those of the run's checkpoint, where an earlier release chose others for the method than `module` has."""
    checkpoint = latest_valid_checkpoint(folder / paths.CHECKPOINTS)
    stored = checkpoint and CheckpointFiles().load_checkpoint(checkpoint)
    if not stored or not (description := stored.get(DESCRIPTION)):
        return None
    shapes = [
        {name: value.shape for name, value in state.items() if name.startswith("models.")}
        for state in (stored["state_dict"], module.state_dict())
    ]
    if shapes[0] == shapes[1]:
        return None
    networks = Networks(description["backbone"], description["stem"])
    for network in filter(None, networks[:2]):
        check_parts(network, nn.Module)
    return networks


@dataclass
class _Cost:
    """The FLOPs of so many models that each serve some of the tasks.

    It is their trainable parameters where FLOPs are unknown, or where a prediction runs only its own task's model.
    """

    training: Training

    def __call__(self, networks: Networks, count: int) -> int:
        models = self._models(networks, count)
        if self._has_flops and (flops := self._flops(models)):
            return flops
        return sum(weight.numel() for weight in models.parameters() if weight.requires_grad)

    @cached_property
    def _has_flops(self) -> bool:
        if not layout_for(self.training.data.tasks).runs_every_model:
            return False
        return self._flops(self._models(Networks.of(self.training.config.settings), 1)) is not None

    def _models(self, networks: Networks, count: int) -> ModelSet:
        return self.training.with_networks(networks).module(Mtl(), count, 0).models

    def _flops(self, models: ModelSet) -> int | None:
        served = models.served([task % len(models) for task in range(len(models.tasks))])
        return count_flops(served, self.training.data.sample_inputs())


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
