"""Chooses among a config's `tune` alternatives, by the validation loss of one model for all tasks.

One pooled model cannot show what K gain, since it has one function for all tasks. So for a grouping, the trials of
pooled heads train K models.
"""

import json
import logging
import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

from mtg.config import Config
from mtg.layouts.pooled import can_pool
from mtg.runs.search import StoredSearch
from mtg.runs.training import Training, Trial
from mtg.tasks.task import Task
from mtg.training.callbacks.divergence import Diverged
from mtg.training.linear_fit import suits_linear_path
from mtg.training.methods import Method, Mtl, StchSet
from mtg.training.module import GroupingModule

log = logging.getLogger(__name__)

# Small tasks seldom afford a head each. So own heads get a short trial, and a full one only if they lose narrowly.
_SMALL_TASK_ROWS, _SHORT_TRIAL, _NARROWLY = 250, 0.25, 1.05
_FAR_BEHIND = 0.15  # a short trial of K models has not yet gained all that they can


@dataclass(frozen=True)
class Tuned:
    """`chosen` counts from 0, which is the config as it stands."""

    training: Training
    chosen: int = 0
    seconds: float = 0.0
    summary: dict[str, Any] | None = None


def alternatives(training: Training) -> dict[int, Training]:
    """Those that suit the data, by their number. Where it does not suit a linear path, one goes without it."""
    first, *others = training.config.alternatives
    if others and not suits_linear_path(training.data):
        others = [
            Config(one.settings | {"linear_path": first["linear_path"]}, one.data_object) for one in others
        ]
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
    tried = alternatives(training)
    if all(other.config.settings == tried[0].config.settings for other in tried.values()):
        return Tuned(training)
    trials = _trials(tried, folder, module)
    chosen = training.processes.on_rank_zero(lambda: min(trials, key=lambda number: trials[number].val_loss))
    changed = dict([{}, *training.config["tune"]][chosen])
    if not tried[chosen].config["linear_path"]:
        changed.pop("linear_path", None)
    words = ", ".join(f"{key} {value}" for key, value in changed.items())
    log.info("Validation data chose %s.", words or "the config's own settings")
    summary = {
        "settings": changed,
        "val_losses": [one.val_loss if one.val_loss < math.inf else None for one in trials.values()],
    }
    return Tuned(
        replace(tried[chosen], best_trial=trials[chosen] if trials[chosen].is_whole else None),
        chosen,
        sum(one.seconds for one in trials.values()),
        summary,
    )


def _trials(tried: Mapping[int, Training], folder: Path, module: GroupingModule) -> dict[int, Trial]:
    """The first pooled alternative sets the mark. Others that are likely to lose to it get a short trial first."""
    groups = len(module.models) if module.method.role in ("grouping", "given") else 1
    pooled = [number for number, other in tried.items() if other.config["heads"] != "own"]
    unpooled, tasks = [number for number in tried if number not in pooled], module.models.tasks
    trials: dict[int, Trial] = {}

    def attempt(number: int, length: float = 1.0) -> float:
        name, count = f"tune-{number}{'-short' * (length < 1)}", groups if number in pooled else 1
        trial = _trial(
            replace(tried[number], length=length), folder, name, f"trying settings {number}", count, module
        )
        trials[number] = replace(
            trial, seconds=trial.seconds + (trials[number].seconds if number in trials else 0)
        )
        return tried[0].processes.on_rank_zero(lambda: trial.val_loss)

    mark = attempt(pooled[0]) if pooled else math.inf
    for number in pooled[1:]:
        if attempt(number, _SHORT_TRIAL) <= mark + _FAR_BEHIND * abs(mark):
            mark = min(mark, attempt(number))
    if 0 < mark < math.inf and len(tried[0].data.examples.splits["train"]) <= _SMALL_TASK_ROWS * len(tasks):
        unpooled = _narrow_loser({number: attempt(number, _SHORT_TRIAL) for number in unpooled}, mark)
    for number in unpooled:
        attempt(number)
    return dict(sorted(trials.items()))


def _narrow_loser(losses: Mapping[int, float], pooled: float) -> list[int]:
    """The best of these trials, if it has just lost to the pooled one."""
    return [
        number
        for number in sorted(losses, key=losses.__getitem__)[:1]
        if 1 < losses[number] / pooled <= _NARROWLY
    ]


def _trial(training: Training, folder: Path, name: str, title: str, count: int, run: GroupingModule) -> Trial:
    config, method = training.config, cast(Method, Mtl())
    if count > 1:
        config = config if type(run.method) is StchSet else config.updated(method="stch-set")
        arguments = zlib.crc32(json.dumps(config["method_args"], sort_keys=True).encode())
        name, method = f"{name}-k{count}-{arguments:08x}", config.method()
    search = StoredSearch(replace(training, is_trial=True), folder, config["seed"], title)
    try:
        losses = search.train(name, method, count).val_losses
        servers = method.shares().argmax(dim=1, keepdim=True).to(losses.device)  # not picked by these rows
        loss = float(losses.gather(1, servers).nanmean())
    except Diverged:
        loss = math.inf
    return Trial(
        search.folder_of(name, config["seed"]),
        type(method),
        count,
        loss,
        search.seconds,
        loss < math.inf and training.length == 1,
    )
