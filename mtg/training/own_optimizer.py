"""Trains K copies of a user's module with the optimiser and the scheduler of its `configure_optimizers`."""

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from typing import Any

import torch
from pytorch_lightning import Trainer
from torch import nn
from torch.optim.lr_scheduler import OneCycleLR, ReduceLROnPlateau

from mtg.errors import InputError
from mtg.models.own_calls import users_code

log = logging.getLogger(__name__)


def configure_own(
    modules: Sequence[Any], others: Iterable[nn.Parameter], trainer: Trainer
) -> tuple[Any, ReduceLROnPlateau | None]:
    """Ask the first module for its optimiser, and add the others' weights to its groups, each beside its twin.

    It returns what `Optimizer.configure` does. `others` are the method's parameters.
    """
    with users_code("configure_optimizers"):
        optimizer, schedulers = _unpacked(modules[0].configure_optimizers())
    _add_twins(optimizer, modules)
    optimizer.param_groups[0]["params"] += others
    if not schedulers:
        return optimizer, None
    schedulers = [dict(one) if isinstance(one, Mapping) else {"scheduler": one} for one in schedulers]
    plateau = None
    for settings in list(schedulers):
        scheduler = settings["scheduler"]
        steps = trainer.estimated_stepping_batches if settings.get("interval") == "step" else 0
        if isinstance(scheduler, OneCycleLR) and scheduler.total_steps < steps:
            raise InputError(
                f"OneCycleLR ends after {scheduler.total_steps} of the run's {steps} steps. Set trainer.max_epochs, "
                "or give it total_steps=self.trainer.estimated_stepping_batches."
            )
        if isinstance(scheduler, ReduceLROnPlateau):
            plateau = _watching_the_loss(scheduler)
            schedulers.remove(settings)
    return ([optimizer], schedulers), plateau


def _unpacked(configured: Any) -> tuple[torch.optim.Optimizer, list[Any]]:
    """Read each of the forms that Lightning takes, as long as it has one optimiser."""
    schedulers = []
    if (
        isinstance(configured, list | tuple)
        and len(configured) == 2
        and isinstance(configured[0], list | tuple)
    ):
        configured, schedulers = configured
    if isinstance(configured, list | tuple) and len(configured) == 1:
        configured = configured[0]
    if isinstance(configured, Mapping):
        schedulers = configured.get("lr_scheduler") or []
        configured = configured.get("optimizer")
    if not isinstance(configured, torch.optim.Optimizer) or isinstance(configured, torch.optim.LBFGS):
        raise InputError(
            "mtg steps one optimiser on the losses of each batch, and configure_optimizers gives none, several or "
            "LBFGS. Give one, with a parameter group for each learning rate."
        )
    return configured, list(schedulers) if isinstance(schedulers, list | tuple) else [schedulers]


def _add_twins(optimizer: torch.optim.Optimizer, modules: Sequence[nn.Module]) -> None:
    first, *others = modules
    names = {weight: name for name, weight in first.named_parameters()}
    for group in optimizer.param_groups:
        group.pop("param_names", None)
        for weight in [weight for weight in group["params"] if weight in names]:
            for twin in (other.get_parameter(names[weight]) for other in others):
                if twin is not weight:  # a trunk's weights are shared
                    group["params"].append(twin)
                    if weight in optimizer.state:
                        optimizer.state[twin] = deepcopy(optimizer.state[weight])


def _watching_the_loss(scheduler: ReduceLROnPlateau) -> ReduceLROnPlateau:
    """What a module logs is not kept, so the scheduler watches the run's validation loss."""
    if scheduler.mode == "max":
        log.warning("ReduceLROnPlateau watches the validation loss here, so its mode is min.")
        scheduler.mode = "min"
        scheduler.mode_worse = math.inf
        scheduler.best = math.inf
    return scheduler
