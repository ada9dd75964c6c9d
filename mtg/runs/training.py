"""One resumable training of a set of models, with the config's recipe."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import torch
from lightning_fabric.utilities.exceptions import MisconfigurationException
from lightning_fabric.utilities.warnings import PossibleUserWarning
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import EarlyStopping, ProgressBar, WeightAveraging
from pytorch_lightning.loggers import Logger
from torch import nn

from mtg.classes import build
from mtg.config import Config
from mtg.data import TaskDataModule
from mtg.data.seeding import seed_all
from mtg.errors import InputError
from mtg.files import paths
from mtg.models import ModelSet
from mtg.models.frozen import FrozenStem
from mtg.models.linear_path import LinearPath
from mtg.models.networks import Networks
from mtg.runs.checkpoint_callback import CheckpointCallback
from mtg.runs.checkpoints import CheckpointFiles, latest_valid_checkpoint, take_over
from mtg.runs.hardware import without_denormals
from mtg.runs.launcher import environment_plugins
from mtg.runs.mid_epoch import LastStepValidation, ResumeByEpochs
from mtg.runs.process_group import ProcessGroup
from mtg.runs.tracking import loggers_of
from mtg.runs.trainer_options import check_batch_counts, run_length, show_profile, trainer_options
from mtg.training.callbacks.history import History
from mtg.training.callbacks.progress_display import ProgressDisplay
from mtg.training.callbacks.random_state import RandomState
from mtg.training.linear_fit import fit_linear_path
from mtg.training.methods import Method
from mtg.training.module import GroupingModule

_CHANGE_THE_OUTCOME = (EarlyStopping, WeightAveraging)


@dataclass(frozen=True)
class Trial:
    """A training that `tune` has run. It `is_whole` unless it was a short one, or diverged."""

    folder: Path
    method: type[Method]
    models: int
    val_loss: float
    seconds: float
    is_whole: bool


@dataclass(frozen=True)
class Training:
    """What all trainings of a run share.

    Attributes:
        linear_fit: Fits the linear path, at most once for all copies of this object.
        is_trial: The user's loggers and callbacks do not see it.
        length: The fraction of the config's epochs that it trains for.
        best_trial: The trial of this config. A training of the same method need not repeat it.
    """

    config: Config
    data: TaskDataModule
    processes: ProcessGroup
    linear_fit: Callable[[], LinearPath]
    is_trial: bool = False
    length: float = 1.0
    best_trial: Trial | None = None

    @classmethod
    def of(cls, config: Config, data: TaskDataModule, processes: ProcessGroup) -> "Training":
        return cls(config, data, processes, cache(lambda: fit_linear_path(data, config.loss())))

    def module(self, method: Method, count: int, seed: int) -> GroupingModule:
        config = self.config
        check_batch_counts(config["trainer"], self.data, self.processes.size)
        backbone, stem, *_ = Networks.of(config.settings).split()
        seed_all(seed)
        shared = build(stem, nn.Module) if stem else None
        example = self.data.sample_inputs()
        tasks = [replace(task, heads=config["heads"]) for task in self.data.tasks]
        models = ModelSet(lambda: build(backbone, nn.Module), tasks, count, example, shared)
        module = GroupingModule(
            models,
            method,
            config.loss(),
            config.optimizer(),
            metrics=config.metrics(),
            monitor=config["monitor"],
            relative_loss=config["relative_loss"],
        )
        if config["linear_path"]:
            models.linear_path = LinearPath(example.shape[1], sum(models.layout.widths))  # `train` fits it
        if config["linear_path"] or self.data.expects_ties:
            method.expect_ties(
                torch.from_numpy(self.data.examples.labels.counts(self.data.examples.splits["val"]))
            )
        return module

    def with_networks(self, networks: Networks) -> "Training":
        config = replace(self.config, settings=self.config.settings | networks._asdict())
        return (
            self if config.settings == self.config.settings else replace(self, config=config, best_trial=None)
        )

    def train(
        self, module: GroupingModule, folder: Path, seed: int, title: str, loggers: list[Logger] | None = None
    ) -> History:
        """Go on from the folder's newest checkpoint, if it has one, to the last epoch.

        A search has no `loggers` of its own. It logs to its folder, so that a tracker gets one run for each of mtg's.
        """
        settings, history, checkpoints = self.config.trainer(), History(), folder / paths.CHECKPOINTS
        kept: list[Callback] = [one for one in settings.callbacks if isinstance(one, _CHANGE_THE_OUTCOME)]
        unwatched = replace(settings, callbacks=kept, logger=None, profiler=None)
        settings = unwatched if self.is_trial else settings
        if loggers is None and settings.logger:
            local = settings.logger if isinstance(settings.logger, str) else "csv"
            loggers = loggers_of(local, folder)
        trial, is_plain = self.best_trial, seed == self.config["seed"] and settings == unwatched
        if trial and is_plain and (trial.method, trial.models) == (type(module.method), len(module.models)):
            self.processes.on_rank_zero(
                lambda: take_over(trial.folder / paths.CHECKPOINTS, checkpoints, module.description)
            )
        callbacks: list[Callback] = [ResumeByEpochs(), RandomState(seed), history, LastStepValidation()]
        callbacks += settings.callbacks
        has_own_bar = any(isinstance(callback, ProgressBar) for callback in settings.callbacks)
        if settings.enable_progress_bar and not has_own_bar and self.processes.is_rank_zero:
            callbacks.append(ProgressDisplay(title))
        saver = CheckpointCallback(
            checkpoints, settings.checkpoint_minutes, saves_each_epoch=not self.is_trial
        )
        self.data.shuffle_seed, module.logs_steps = seed, not self.is_trial or bool(kept)
        if isinstance(stem := module.models.stem, FrozenStem) and stem.has_output:
            self.data.keep_outputs(
                stem, Networks.of(self.config.settings).split().stem, self.processes.device
            )
        resume_from = self.processes.on_rank_zero(lambda: latest_valid_checkpoint(checkpoints))
        if module.models.linear_path is not None and resume_from is None:
            module.models.linear_path.load_state_dict(self.linear_fit().state_dict())
        with _refusals_as_input_errors(), without_denormals():
            trainer = Trainer(
                **self.processes.trainer_arguments(),
                **trainer_options(settings, folder / paths.LOGS),
                **run_length(settings, self.data, self.processes.size, self.length),
                logger=loggers or False,
                sync_batchnorm=settings.sync_batchnorm,
                callbacks=[*callbacks, saver],
                plugins=[CheckpointFiles(), *environment_plugins()],
                default_root_dir=folder,
                enable_progress_bar=has_own_bar,
                enable_model_summary=False,
                num_sanity_val_steps=0,
            )
            trainer.fit(module, self.data, ckpt_path=resume_from)
        show_profile(trainer)
        history.steps = trainer.global_step
        return history


@contextmanager
def _refusals_as_input_errors() -> Iterator[None]:
    """Lightning checks some settings, such as a callback's `monitor`, only once it trains."""
    try:
        yield
    except (MisconfigurationException, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not str(error).startswith("Early stopping conditioned on"):
            raise
        raise InputError(f"Lightning refuses a setting: {' '.join(str(error).split())}") from None


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners, and its advice on choices that mtg has made for the user."""
    logs = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [log.level for log in logs]
    for log in logs:
        log.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore", category=PossibleUserWarning):
            warnings.filterwarnings("ignore", message=".*LeafSpec.*")  # Lightning's use of torch's pytrees
            # No loss changes the models' outputs in place.
            warnings.filterwarnings("ignore", message=".*FSDPModelSet. returned a view")
            yield
    finally:
        for log, level in zip(logs, levels, strict=True):
            log.setLevel(level)
