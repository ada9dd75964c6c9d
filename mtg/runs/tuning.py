"""Chooses among a config's `tune` alternatives, by the validation loss of one model for all tasks."""

import logging
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mtg.runs.search import StoredSearch
from mtg.runs.training import Training
from mtg.training.callbacks.divergence import Diverged
from mtg.training.linear_fit import suits_linear_path
from mtg.training.methods import Mtl

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Tuned:
    """`chosen` counts from 0, which is the config as it stands."""

    training: Training
    chosen: int = 0
    seconds: float = 0.0
    summary: dict[str, Any] | None = None


def alternatives(training: Training) -> list[Training]:
    """Where the data does not suit a linear path, an alternative goes without it."""
    first, *others = training.config.alternatives()
    if others and not suits_linear_path(training.data):
        others = [other.updated(linear_path=first["linear_path"]) for other in others]
    return [replace(training, config=config) for config in (first, *others)]


def tune(training: Training, folder: Path) -> Tuned:
    """Every method of a study gets the same choice, and the trainings in `folder` serve them all."""
    config, tried = training.config, alternatives(training)
    if all(other.config.settings == tried[0].config.settings for other in tried):
        return Tuned(training)
    searches = [StoredSearch(replace(other, is_trial=True), folder, config["seed"]) for other in tried]
    losses = [_val_loss(search, f"tune-{number}") for number, search in enumerate(searches)]
    chosen = training.processes.on_rank_zero(lambda: losses.index(min(losses)))
    changed = dict([{}, *config["tune"]][chosen])
    if not tried[chosen].config["linear_path"]:
        changed.pop("linear_path", None)
    words = ", ".join(f"{key} {value}" for key, value in changed.items())
    log.info("Validation data chose %s.", words or "the config's own settings")
    summary = {"settings": changed, "val_losses": [loss if loss < math.inf else None for loss in losses]}
    trial = (
        searches[chosen].folder_of(f"tune-{chosen}", config["seed"]) if losses[chosen] < math.inf else None
    )
    return Tuned(
        replace(tried[chosen], mtl_trial=trial), chosen, sum(search.seconds for search in searches), summary
    )


def _val_loss(search: StoredSearch, name: str) -> float:
    try:
        return float(search.train(name, Mtl(), 1).val_losses.nanmean())
    except Diverged:
        return math.inf
