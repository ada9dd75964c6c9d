"""Chooses among a config's `tune` alternatives, by the validation loss of one model for all tasks.

One pooled model cannot show what K gain, since it has one function for all tasks. So for a grouping, the trials of
pooled heads train K models, unless a task embedding tells the tasks apart.
"""

import json
import logging
import math
import zlib
from dataclasses import dataclass, replace
from typing import Any

from mtg.config import Config
from mtg.layouts import heads_worth_trying
from mtg.models.networks import Networks
from mtg.runs.trainer_options import run_steps
from mtg.runs.training import Training
from mtg.runs.trials import TrialStore
from mtg.training.linear_fit import suits_linear_path
from mtg.training.methods import StchSet
from mtg.training.module import GroupingModule

log = logging.getLogger(__name__)

_SHORTEST_TRIAL = 0.2  # of the run
_SHORT_TRIAL = 0.25  # of a whole trial
_FAR_BEHIND = 0.15  # a short trial of K models has not yet gained all that they can
_SMALL_TASK_ROWS = 250
_NARROW_LOSS = 1.05


@dataclass(frozen=True)
class Tuned:
    """Holds what tuning chose.

    Attributes:
        training: It has the chosen settings.
        chosen: The alternative's number. 0 is the config as it stands, and the entries of `tune` follow.
        seconds: The time that all trials took.
        summary: What results.json says of the choice, if there was one.
    """

    training: Training
    chosen: int = 0
    seconds: float = 0.0
    summary: dict[str, Any] | None = None


def alternatives(training: Training) -> dict[int, Training]:
    """Give the alternatives that suit the data, by their number. If a linear path does not, they go without it."""
    first, *others = training.config.alternatives
    if others and not suits_linear_path(training.data):
        others = [other.with_settings(linear_path=first["linear_path"]) for other in others]
    suitable = {}
    for number, config in enumerate((first, *others)):
        worth_trying = heads_worth_trying(training.data.tasks, has_trunk=bool(config["trunk"]))
        if config["heads"] in (first["heads"], *worth_trying):
            suitable[number] = replace(training, config=config)
    return suitable


def tune(training: Training, store: TrialStore, module: GroupingModule) -> Tuned:
    """Choose the settings for the method of `module`. The trials in `store` serve all the methods of a study."""
    candidates = alternatives(training)
    are_alike = all(other.config.settings == candidates[0].config.settings for other in candidates.values())
    if are_alike or not module.method._is_a_network:
        return Tuned(training)
    contest = _Contest(candidates, store, module)
    val_losses = contest.run()
    chosen = min(val_losses, key=val_losses.__getitem__)

    changed = dict(training.config["tune"][chosen - 1]) if chosen else {}
    if not candidates[chosen].config["linear_path"]:
        changed.pop("linear_path", None)
    words = ", ".join(f"{key} {value}" for key, value in changed.items())
    log.info("Validation data chose %s.", words or "the config's own settings")
    summary = {
        "settings": changed,
        "val_losses": [loss if loss < math.inf else None for loss in val_losses.values()],
    }
    return Tuned(candidates[chosen], chosen, contest.seconds, summary)


class _Contest:
    """Decides which alternatives get a whole trial. One that is likely to lose gets a short trial first."""

    def __init__(self, candidates: dict[int, Training], store: TrialStore, module: GroupingModule) -> None:
        self._candidates = candidates
        self._store = store
        self._method = module.method
        self._group_count = len(module.models) if module.method.role in ("grouping", "given") else 1
        self._val_losses: dict[int, float] = {}
        self._seconds: dict[tuple[int, float], float] = {}

    @property
    def seconds(self) -> float:
        """It is the time of all trials, each counted once."""
        return sum(self._seconds.values())

    def run(self) -> dict[int, float]:
        """Give each alternative's validation loss in its longest trial, in the order of their numbers."""
        pooled = [number for number, training in self._candidates.items() if training.layout.shares_heads]
        unpooled = [number for number in self._candidates if number not in pooled]

        best_pooled = self._try(pooled[0]) if pooled else math.inf
        for number in pooled[1:]:
            if self._try(number, _SHORT_TRIAL) <= best_pooled + _FAR_BEHIND * abs(best_pooled):
                best_pooled = min(best_pooled, self._try(number))

        if 0 < best_pooled < math.inf and self._has_small_tasks():
            # Small tasks seldom afford a head each. So own heads get a whole trial only if they lose narrowly.
            short_losses = {number: self._try(number, _SHORT_TRIAL) for number in unpooled}
            best = sorted(unpooled, key=short_losses.__getitem__)[:1]
            unpooled = [number for number in best if 1 < short_losses[number] / best_pooled <= _NARROW_LOSS]
        for number in unpooled:
            self._try(number)

        # A trial that `trial_steps` cuts flatters own heads, which overfit later. So pooled ones get a second chance.
        lowest = min(self._val_losses.values())
        if lowest < best_pooled <= _NARROW_LOSS * lowest:
            self._train(min(pooled, key=self._val_losses.__getitem__), 1.0)
        return dict(sorted(self._val_losses.items()))

    def _has_small_tasks(self) -> bool:
        data = self._candidates[0].data
        return len(data.examples.splits["train"]) <= _SMALL_TASK_ROWS * len(data.tasks)

    def _try(self, number: int, length: float = 1.0) -> float:
        """Give an alternative's validation loss after this fraction of a whole trial."""
        return self._train(number, length * trial_length(self._candidates[number]))

    def _train(self, number: int, length: float) -> float:
        """Give an alternative's validation loss after this fraction of its run."""
        candidate = self._candidates[number]
        has_one_function = (
            candidate.layout.shares_heads and not Networks.of(candidate.config.settings).has_task_embedding
        )
        model_count = self._group_count if has_one_function else 1
        config = self._with_trial_method(candidate.config, model_count)
        training = replace(candidate, config=config, length=length)
        title = f"trying settings {number}"
        trial = self._store.run(training, model_count, title, _former_name(number, training, model_count))
        self._val_losses[number] = trial.val_loss
        self._seconds[number, length] = trial.seconds
        return trial.val_loss

    def _with_trial_method(self, config: Config, model_count: int) -> Config:
        if model_count == 1:
            return config.with_settings(method="mtl", method_args={})
        return config if type(self._method) is StchSet else config.updated(method="stch-set")


def trial_length(training: Training) -> float:
    """Give the fraction of the run that a whole trial trains for."""
    trial_steps = training.config["trial_steps"]
    if trial_steps is None:
        return 1.0
    steps = run_steps(training.config.trainer(), training.data, training.processes.size)
    return min(max(trial_steps / steps, _SHORTEST_TRIAL), 1.0)


def _former_name(number: int, training: Training, model_count: int) -> str:
    """Name the folder in which earlier releases kept this trial, by its alternative's number."""
    name = f"tune-{number}"
    if training.length < 1:
        name += "-short"
    if model_count > 1:
        arguments = json.dumps(training.config["method_args"], sort_keys=True)
        name += f"-k{model_count}-{zlib.crc32(arguments.encode()):08x}"
    return f"{name}-seed{training.config['seed']}"
