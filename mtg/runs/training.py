"""One resumable training of a set of models, with the config's recipe."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from lightning_fabric.utilities.exceptions import MisconfigurationException
from lightning_fabric.utilities.warnings import PossibleUserWarning
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import ProgressBar
from torch import nn

from mtg.classes import build
from mtg.config import Config
from mtg.data import TaskDataModule
from mtg.data.seeding import seed_all
from mtg.errors import InputError
from mtg.files import layout
from mtg.models import ModelSet
from mtg.runs.checkpoints import CheckpointFiles, latest_valid_checkpoint
from mtg.runs.hardware import without_denormals
from mtg.runs.launcher import environment_plugins
from mtg.runs.mid_epoch import CheckpointsAfterValidation, LastStepValidation, ResumeByEpochs
from mtg.runs.process_group import ProcessGroup
from mtg.runs.trainer_options import check_batch_counts, show_profile, trainer_options
from mtg.training.callbacks.history import History
from mtg.training.callbacks.progress_display import ProgressDisplay
from mtg.training.callbacks.random_state import RandomState
from mtg.training.methods import Method
from mtg.training.module import GroupingModule


@dataclass(frozen=True)
class Training:
    """What all trainings of a run share."""

    config: Config
    data: TaskDataModule
    processes: ProcessGroup

    def module(self, method: Method, count: int, seed: int) -> GroupingModule:
        config = self.config
        check_batch_counts(config["trainer"], self.data, self.processes.size)
        seed_all(seed)
        stem = config["stem"] and build(config["stem"], nn.Module)
        models = ModelSet(
            lambda: build(config["backbone"], nn.Module),
            self.data.tasks,
            count,
            self.data.sample_inputs(),
            stem,
        )
        return GroupingModule(
            models,
            method,
            config.loss(),
            config.optimizer(),
            metrics=config.metrics(),
            monitor=config["monitor"],
        )

    def train(self, module: GroupingModule, folder: Path, seed: int, title: str) -> History:
        """Go on from the folder's newest checkpoint, if it has one, to the last epoch."""
        settings, history, checkpoints = self.config.trainer(), History(), folder / layout.CHECKPOINTS
        callbacks: list[Callback] = [ResumeByEpochs(), RandomState(seed), history, LastStepValidation()]
        callbacks += settings.callbacks
        has_own_bar = any(isinstance(callback, ProgressBar) for callback in settings.callbacks)
        if settings.enable_progress_bar and not has_own_bar and self.processes.is_rank_zero:
            callbacks.append(ProgressDisplay(title))
        self.data.shuffle_seed = seed
        resume_from = self.processes.on_rank_zero(lambda: latest_valid_checkpoint(checkpoints))
        with _refusals_as_input_errors(), without_denormals():
            trainer = Trainer(
                **self.processes.trainer_arguments(),
                **trainer_options(settings, folder / "logs"),
                sync_batchnorm=settings.sync_batchnorm,
                callbacks=[*callbacks, CheckpointsAfterValidation(checkpoints, settings.checkpoint_minutes)],
                plugins=[CheckpointFiles(), *environment_plugins()],
                default_root_dir=folder,
                enable_progress_bar=has_own_bar,
                enable_model_summary=False,
                num_sanity_val_steps=0,
            )
            trainer.fit(module, self.data, ckpt_path=resume_from)
        show_profile(trainer)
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
            yield
    finally:
        for log, level in zip(logs, levels, strict=True):
            log.setLevel(level)
