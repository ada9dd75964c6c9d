"""The store of tuning trials. Each is filed under its recipe, so that it is found again and never trained twice.

A store serves one run, or all runs of one study. Those share their data and their base config.
"""

import hashlib
import json
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mtg.classes import path_of
from mtg.config import Config
from mtg.config.schema import method_class
from mtg.config.tuning import dotted
from mtg.files import paths
from mtg.files.storage import read_json, write_json
from mtg.runs.checkpoints import copy_last_checkpoint
from mtg.runs.training import Training
from mtg.training.callbacks.divergence import Diverged

_RESULT = "trial.json"
_NAMED_APART = ("method", "method_args", "groups", "seed", "tune")


@dataclass(frozen=True)
class Trial:
    """Holds the outcome of one trial. One that diverged has an infinite loss."""

    val_loss: float
    seconds: float


@dataclass(frozen=True)
class TrialStore:
    """Keeps each trial in a folder whose name is a hash of its recipe."""

    folder: Path
    base: Config

    def run(self, training: Training, model_count: int, title: str, former_name: str) -> Trial:
        """Give the outcome of training so many models with the config's method, and train them only if need be.

        An earlier release may have begun the trial, in a folder of `former_name`.
        """
        processes = training.processes
        recipe = self._recipe(training, model_count)
        folder = processes.on_rank_zero(lambda: self._folder_to_train_in(recipe, former_name))
        with training.holding(folder):
            trial = processes.on_rank_zero(lambda: _read(folder))
            if trial is None:
                trained = _train(training, model_count, folder, title)
                trial = processes.on_rank_zero(lambda: _write(folder, recipe, trained))
        return trial

    def hand_over(self, training: Training, model_count: int, folder: Path) -> bool:
        """Say whether this training would only repeat a trial. If so, give its folder the trial's checkpoint.

        The training then resumes at its own end. One that the user's loggers or callbacks watch is never spared.
        """
        trial_folder = self._folder_of(self._recipe(training, model_count))

        def copy_if_finished() -> bool:
            trial = _read(trial_folder)
            if trial is None or trial.val_loss == math.inf or training.is_watched():
                return False
            return copy_last_checkpoint(trial_folder / paths.CHECKPOINTS, folder / paths.CHECKPOINTS)

        if training.config["together"] or training.config["apart"]:  # no trial keeps to those
            return False
        return training.processes.on_rank_zero(copy_if_finished)

    def _recipe(self, training: Training, model_count: int) -> dict[str, Any]:
        """Describe all that sets a training apart from others of the same base config.

        It names only the settings that differ, so a setting that a later release adds leaves the recipe as it is.
        """
        config = training.config
        base = _learning_settings(self.base)
        return {
            "method": path_of(method_class(config["method"])),
            "method_args": config["method_args"],
            "models": model_count,
            "seed": config["seed"],
            "length": training.length,
            "settings": {
                key: value
                for key, value in _learning_settings(config).items()
                if key not in base or repr(value) != repr(base[key])  # as text, NaN equals itself
            },
        }

    def _folder_of(self, recipe: dict[str, Any]) -> Path:
        digest = hashlib.sha256(json.dumps(recipe, sort_keys=True).encode()).hexdigest()
        return self.folder / f"trial-{digest[:12]}"

    def _folder_to_train_in(self, recipe: dict[str, Any], former_name: str) -> Path:
        former = self.folder / former_name
        return former if former.is_dir() else self._folder_of(recipe)


def _learning_settings(config: Config) -> dict[str, Any]:
    return dict(dotted({name: value for name, value in config.settings.items() if name not in _NAMED_APART}))


def _train(training: Training, model_count: int, folder: Path, title: str) -> Trial:
    training = replace(training, is_trial=True)
    seed = training.config["seed"]
    module = training.module(training.config.method(), model_count, seed)
    module.description = training.describe(module)
    try:
        history = training.train(module, folder, seed, title)
    except Diverged:
        return Trial(math.inf, seconds=0.0)
    val_losses = history.best_weights["val_losses"]
    # Each task counts under the model that trained it most, which the validation rows have not picked.
    assignment = module.method.shares().argmax(dim=1, keepdim=True).cpu()
    return Trial(float(val_losses.gather(1, assignment).nanmean()), history.seconds)


def _read(folder: Path) -> Trial | None:
    if not (folder / _RESULT).exists():
        return None
    stored = read_json(folder / _RESULT)
    val_loss = math.inf if stored["val_loss"] is None else stored["val_loss"]
    return Trial(val_loss, stored["seconds"])


def _write(folder: Path, recipe: dict[str, Any], trial: Trial) -> Trial:
    write_json(folder / _RESULT, {"recipe": recipe, "val_loss": trial.val_loss, "seconds": trial.seconds})
    return trial
