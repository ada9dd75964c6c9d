"""From a config and its data to a run's untrained module."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from torch import Size, Tensor, nn
from torchmetrics import Metric

from mtg.errors import InputError
from mtg.files import paths
from mtg.grouping.constraints import Constraints
from mtg.layouts import check_heads
from mtg.layouts.served import Serving
from mtg.models import ModelSet
from mtg.models.flops import count_flops
from mtg.models.networks import Networks
from mtg.models.parts import check_parts, trust_parts
from mtg.runs.checkpoints import CheckpointFiles, latest_valid_checkpoint
from mtg.runs.sharded import check_can_shard
from mtg.runs.training import Training
from mtg.runs.tuning import alternatives
from mtg.training import Loss, Optimizer
from mtg.training.linear_fit import MOST_INPUTS, suits_linear_path
from mtg.training.methods import Method, Mtl
from mtg.training.module import GroupingModule
from mtg.training.restoring import DESCRIPTION

log = logging.getLogger(__name__)


def check_recipe(training: Training) -> None:
    """Check what is the same for every method and seed, so that a study checks it once."""
    config = training.config
    candidates = list(alternatives(training).values())
    if config["freeze_trunk"] and config["backbone"]["init_args"].get("pretrained") is False:
        log.warning("The frozen trunk keeps random weights. Add --backbone.pretrained true.")
    if training.data.preset == "images" and Networks.of(config.settings).is_small_image_network:
        log.info(
            "These networks learn from scratch. --config vision, which is pretrained, is usually better."
        )
    if config["linear_path"] and not suits_linear_path(training.data):
        raise InputError(
            f"linear_path needs a table with up to {MOST_INPUTS:,} inputs, whose tasks share its rows. Turn it off."
        )
    check_heads(training.data.tasks, config["heads"])
    for candidate in candidates[1:]:
        candidate.module(Mtl(), 1, 0)  # building it finds what is wrong with its settings
    for candidate in candidates:
        for network in filter(None, (candidate.config["backbone"], candidate.config["stem"])):
            trust_parts(network, nn.Module)
    trust_parts(config["loss"], Loss)
    for metric in config["metrics"] or ():
        trust_parts(metric, Metric)


def checked_module(training: Training, networks: Networks | None = None) -> GroupingModule:
    """Build the run's module, which finds what is wrong with the config or the data.

    Without `networks`, the method chooses them.
    """
    config = training.config
    method = config.method()
    if training.may_blend:
        method = method._for_blending()
    if method._needs and not training.layout.has_outputs:
        raise InputError(
            f"{config['method']} needs {method._needs}, and a module of your own gives only its losses. Use mtl, or "
            "wide for one model of the same cost."
        )
    method._check_data(training.data)
    task_count = len(training.data.tasks)
    model_count = method.model_count(task_count, config["groups"])
    asked_for = config["groups"] if method.matches_cost else model_count
    if asked_for > task_count:
        raise InputError(
            f"{asked_for} models are more than the {task_count} tasks. Set --groups to {task_count} or fewer."
        )
    training.data._epoch_steps(training.processes.size)  # it refuses too few examples for the devices
    if networks is None:
        given = Networks.of(config.settings)
        networks = method.networks(given, config["groups"], _Cost(training), training.layout.reads_maps)
    training = training.with_networks(networks)
    module = training.module(method, model_count, config["seed"])
    _constrain(training, module.method)
    if module.models._brings_optimizer and config.optimizer() != Optimizer():
        raise InputError(
            "Your module has its own configure_optimizers, so the settings optimizer and lr_scheduler would have no "
            "effect. Leave them out."
        )
    if config["trainer"]["strategy"] == "sharded":
        check_can_shard(module, config["method"], config.trainer())
    module.description = training.describe(module)
    return module


def _constrain(training: Training, method: Method) -> None:
    """Have the method keep to the settings `together` and `apart`. The baselines of a study need not."""
    config = training.config
    if not (config["together"] or config["apart"]):
        return
    if training.is_in_a_study and method.role not in ("grouping", "given", "chance"):
        return
    constraints = Constraints.of(config["together"], config["apart"], method.task_names, method.models)
    if not method._keep_to(constraints):
        what = "The given grouping does" if method.role == "given" else f"{config['method']} does"
        raise InputError(
            f"{what} not keep to `together` and `apart`. Leave those out, or use stch-set or random."
        )


def networks_begun_with(folder: Path, module: GroupingModule) -> Networks | None:
    """Give the networks of the run's checkpoint, if an earlier release chose others for the method than today's."""
    checkpoint = latest_valid_checkpoint(folder / paths.CHECKPOINTS)
    if checkpoint is None:
        return None
    stored = CheckpointFiles().load_checkpoint(checkpoint)
    description = stored.get(DESCRIPTION)
    if not description or _model_shapes(stored["state_dict"]) == _model_shapes(module.state_dict()):
        return None
    networks = Networks(description["backbone"], description["stem"])
    for network in filter(None, (networks.backbone, networks.stem)):
        check_parts(network, nn.Module)
    return networks


def _model_shapes(state: dict[str, Tensor]) -> dict[str, Size]:
    return {name: value.shape for name, value in state.items() if name.startswith("models.")}


@dataclass
class _Cost:
    """Gives the FLOPs of so many models that each serve some of the tasks, or all of them in a blend.

    It gives their trainable parameters where FLOPs are unknown, or where a prediction runs only its own task's model.
    """

    training: Training

    def __call__(self, networks: Networks, count: int) -> int:
        models = self._models(networks, count)
        flops = self._flops(models) if self._has_flops else None
        return flops or sum(weight.numel() for weight in models.parameters() if weight.requires_grad)

    @cached_property
    def _has_flops(self) -> bool:
        if not self.training.layout.shares_examples:
            return False
        return self._flops(self._models(Networks.of(self.training.config.settings), 1)) is not None

    def _models(self, networks: Networks, count: int) -> ModelSet:
        return self.training.with_networks(networks).module(Mtl(), count, 0).models

    def _flops(self, models: ModelSet) -> int | None:
        serving = Serving.without_blend(
            [task % len(models) for task in range(len(models.tasks))], len(models)
        )
        if self.training.may_blend:
            serving = replace(
                serving, weights=serving.weights.mean(dim=1, keepdim=True).expand(-1, len(models))
            )
        return count_flops(models.served(serving), self.training.data.sample_inputs())
