"""From a config and its data to a run's untrained module."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from mtg.classes import path_of
from mtg.config import Config
from mtg.data import TaskDataModule
from mtg.errors import InputError
from mtg.files import layout
from mtg.models import ModelSet
from mtg.models.description import describe_models
from mtg.models.flops import count_flops
from mtg.models.networks import Networks
from mtg.models.served import served_models
from mtg.runs.checkpoints import CheckpointFiles, latest_valid_checkpoint
from mtg.runs.training import Training
from mtg.runs.tuning import alternatives
from mtg.tasks.per_pixel import is_per_pixel
from mtg.training.linear_fit import MOST_INPUTS, suits_linear_path
from mtg.training.methods import Mtl
from mtg.training.module import GroupingModule
from mtg.training.restoring import DESCRIPTION


def checked_module(training: Training, networks: Networks | None = None) -> GroupingModule:
    """Building it finds what is wrong with the config or the data. By default, the method chooses the networks."""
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
    if networks is None:
        given, has_maps = Networks.of(config.settings), any(map(is_per_pixel, tasks))
        networks = method.networks(given, config["groups"], _Cost(training), has_maps)
    training = training.with_networks(networks)
    module = training.module(method, count, config["seed"])
    module.description = _description(module, training.config, training.data)
    return module


def networks_begun_with(folder: Path, module: GroupingModule) -> Networks | None:
    """Those of the run's checkpoint, where an earlier release chose others for the method than `module` has."""
    checkpoint = latest_valid_checkpoint(folder / layout.CHECKPOINTS)
    stored = checkpoint and CheckpointFiles().load_checkpoint(checkpoint)
    if not stored or not (description := stored.get(DESCRIPTION)):
        return None
    shapes = [
        {name: value.shape for name, value in state.items() if name.startswith("models.")}
        for state in (stored["state_dict"], module.state_dict())
    ]
    return None if shapes[0] == shapes[1] else Networks(description["backbone"], description["stem"])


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
        if self.training.data.tasks[0].own_examples:
            return False
        return self._flops(self._models(Networks.of(self.training.config.settings), 1)) is not None

    def _models(self, networks: Networks, count: int) -> ModelSet:
        return self.training.with_networks(networks).module(Mtl(), count, 0).models

    def _flops(self, models: ModelSet) -> int | None:
        served = served_models(models, [task % len(models) for task in range(len(models.tasks))])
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
