"""Chooses among a config's `tune` alternatives, by the validation loss of one model for all tasks.

One pooled model cannot show what K gain, since it has one function for all tasks. So for a grouping, the trials of
pooled heads train K models.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mtg.config import Config
from mtg.layouts.pooled import can_pool
from mtg.runs.search import StoredSearch
from mtg.runs.training import Training
from mtg.tasks.task import Task
from mtg.training.callbacks.divergence import Diverged
from mtg.training.linear_fit import suits_linear_path
from mtg.training.methods import Mtl, StchSet
from mtg.training.module import GroupingModule

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Tuned:
    """`chosen` counts from 0, which is the config as it stands."""

    training: Training
    chosen: int = 0
    seconds: float = 0.0
    summary: dict[str, Any] | None = None


def alternatives(training: Training) -> dict[int, Training]:
    """Those that suit the data, by their number. Where it does not suit a linear path, one goes without it."""
    first, *others = training.config.alternatives()
    if others and not suits_linear_path(training.data):
        others = [other.updated(linear_path=first["linear_path"]) for other in others]
    return {
        number: replace(training, config=config)
        for number, config in enumerate((first, *others))
        if config["heads"] == first["heads"] or _is_worth_trying(config, training.data.tasks)
    }


def _is_worth_trying(config: Config, tasks: Sequence[Task]) -> bool:
    """Classes have no scale, and a trunk would part the inputs from the heads."""
    if config["heads"] == "own":
        return True
    return (
        can_pool(tasks)
        and not config["trunk"]
        and not (config["heads"] == "pooled_by_task" and tasks[0].class_count)
    )


def tune(training: Training, folder: Path, module: GroupingModule) -> Tuned:
    """For the method of `module`. The trainings in `folder` serve all the methods of a study."""
    config, tried = training.config, alternatives(training)
    if all(other.config.settings == tried[0].config.settings for other in tried.values()):
        return Tuned(training)
    searches = {
        number: StoredSearch(replace(other, is_trial=True), folder, config["seed"])
        for number, other in tried.items()
    }
    groups = len(module.models) if module.method.role in ("grouping", "given") else 1
    counts = {number: 1 if other.config["heads"] == "own" else groups for number, other in tried.items()}
    losses = {number: _val_loss(search, number, counts[number]) for number, search in searches.items()}
    chosen = training.processes.on_rank_zero(lambda: min(losses, key=losses.__getitem__))
    changed = dict([{}, *config["tune"]][chosen])
    if not tried[chosen].config["linear_path"]:
        changed.pop("linear_path", None)
    words = ", ".join(f"{key} {value}" for key, value in changed.items())
    log.info("Validation data chose %s.", words or "the config's own settings")
    summary = {
        "settings": changed,
        "val_losses": [loss if loss < math.inf else None for loss in losses.values()],
    }
    trial = (
        searches[chosen].folder_of(f"tune-{chosen}", config["seed"])
        if losses[chosen] < math.inf and counts[chosen] == 1
        else None
    )
    return Tuned(
        replace(tried[chosen], mtl_trial=trial),
        chosen,
        sum(search.seconds for search in searches.values()),
        summary,
    )


def _val_loss(search: StoredSearch, number: int, count: int) -> float:
    name, method = (f"tune-{number}", Mtl()) if count == 1 else (f"tune-{number}-k{count}", StchSet())
    try:
        losses = search.train(name, method, count).val_losses
        servers = method.shares().argmax(dim=1, keepdim=True).to(losses.device)  # not picked by these rows
        return float(losses.gather(1, servers).nanmean())
    except Diverged:
        return math.inf
