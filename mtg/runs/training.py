"""One resumable training of a set of models, with the config's recipe."""

import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any, cast

import torch
from lightning_fabric.utilities.exceptions import MisconfigurationException
from lightning_fabric.utilities.warnings import PossibleUserWarning
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import EarlyStopping, ProgressBar, WeightAveraging
from pytorch_lightning.loggers import Logger
from torch import Tensor, nn

from mtg.classes import build, path_of
from mtg.config import Config
from mtg.config.trainer import TrainerSettings
from mtg.data import TaskDataModule
from mtg.data.batch import are_rows_of_numbers, to_device
from mtg.data.loaders.source import Loaders
from mtg.data.seeding import seed_all, seeded
from mtg.errors import InputError
from mtg.files import paths
from mtg.layouts import Layout, layout_for
from mtg.models import ModelSet
from mtg.models.description import describe_models
from mtg.models.linear_path import LinearPath
from mtg.models.networks import Networks
from mtg.models.survey import module_set
from mtg.runs.checkpoint_callback import CheckpointCallback
from mtg.runs.checkpoints import CheckpointFiles, latest_valid_checkpoint
from mtg.runs.hardware import cuda_only_for, without_denormals
from mtg.runs.launcher import environment_plugins
from mtg.runs.mid_epoch import LastStepValidation, ResumeByEpochs
from mtg.runs.process_group import ProcessGroup
from mtg.runs.tracking import loggers_of
from mtg.runs.trainer_options import check_batch_counts, run_length, show_profile, trainer_options
from mtg.tasks import Task
from mtg.training.callbacks.history import History
from mtg.training.callbacks.progress_display import ProgressDisplay
from mtg.training.callbacks.random_state import RandomState
from mtg.training.forest_fit import fit_partner_forest, suits_forest
from mtg.training.linear_fit import fit_linear_path
from mtg.training.methods import Method
from mtg.training.module import GroupingModule

_CHANGE_THE_OUTCOME = (EarlyStopping, WeightAveraging)
_CALIBRATION_ROWS = 256


@dataclass(frozen=True)
class Training:
    """Builds and trains modules with one config, on one set of data and processes.

    Attributes:
        linear_fit: Fits the linear path, at most once for all copies of this object.
        forest_fit: Fits a forest of so many trees, likewise.
        is_in_a_study: Whether it is one of a study's runs.
        is_trial: Whether it is hidden from the user's loggers and callbacks.
        length: The fraction of the config's epochs that it trains for.
        stop_at: If set, it ends at this fraction of its schedule, and validates only then.
    """

    config: Config
    data: TaskDataModule
    processes: ProcessGroup
    linear_fit: Callable[[], LinearPath]
    forest_fit: Callable[[int], dict[str, Tensor]]
    is_in_a_study: bool = False
    is_trial: bool = False
    length: float = 1.0
    stop_at: float | None = None

    @classmethod
    def of(cls, config: Config, data: TaskDataModule, processes: ProcessGroup) -> "Training":
        """Start from a config. Variants are copies of the result, so that they share its linear fit and its forest."""
        data._device = processes.device
        linear_fit = cache(lambda: fit_linear_path(data, config.loss()))
        return cls(config, data, processes, linear_fit, cache(lambda trees: fit_partner_forest(data, trees)))

    def with_networks(self, networks: Networks) -> "Training":
        """Give a copy that builds these networks."""
        return replace(self, config=self.config.with_settings(**networks._asdict()))

    @cached_property
    def layout(self) -> Layout:
        """It is the layout of the data's tasks, with the config's heads."""
        return layout_for(self._tasks())

    @cached_property
    def may_blend(self) -> bool:
        """It says whether validation may choose a blend. By default it may, unless that multiplies a large cost."""
        if self.config["serve"] != "auto":
            return self.config["serve"] == "blend"
        networks = Networks.of(self.config.settings)
        if networks.ships_in_parts or networks.is_own_module:
            return False
        # Shared examples meet every model anyway. A task's own would meet K, which only small models afford.
        inputs, _ = self.layout.split_task_ids(self.data.sample_inputs())
        return self.layout.shares_examples or are_rows_of_numbers(inputs) or networks.shares_most_cost

    @property
    def may_add_forest(self) -> bool:
        """It says whether validation may give a forest a share in the answers."""
        is_wanted = self.config["forest"] and self.config["serve"] != "one"
        return is_wanted and self.layout.shares_examples and suits_forest(self.data)

    def _tasks(self) -> list[Task]:
        return [replace(task, heads=self.config["heads"]) for task in self.data.tasks]

    def _networks(self) -> Networks:
        return Networks.of(self.config.settings).split()

    # Building

    def module(self, method: Method, count: int, seed: int) -> GroupingModule:
        """Build an untrained module of `count` models."""
        config = self.config
        check_batch_counts(config["trainer"], self.data, self.processes.size)
        networks = self._networks()
        seed_all(seed)
        models = self._models(networks, count)
        module = GroupingModule(
            models,
            method,
            config.loss(),
            config.optimizer(),
            metrics=config.metrics(),
            monitor=config["monitor"],
            relative_loss=config["relative_loss"],
            blend=self.may_blend,
        )
        if config["linear_path"]:
            inputs = self.data.sample_inputs().shape[1]
            models.linear_path = LinearPath(inputs, sum(models.layout.widths))  # `train` fits it
        if config["linear_path"] or self.data.expects_ties:
            examples = self.data.examples
            method.expect_ties(torch.from_numpy(examples.labels.counts(examples.splits["val"])))
        return module

    def _models(self, networks: Networks, count: int) -> ModelSet:
        if networks.is_own_module:
            return module_set(self.config.model(), cast(Loaders, self.data), count, networks)
        stem = build(networks.stem, nn.Module) if networks.stem else None
        example = self.data.sample_inputs()
        return ModelSet(lambda: build(networks.backbone, nn.Module), self._tasks(), count, example, stem)

    def describe(self, module: GroupingModule) -> dict[str, Any]:
        """Give all that it takes to build a module of the config's method again, without the data."""
        config = self.config
        networks = self._networks()
        varies = self.layout.has_outputs and getattr(self.data.examples.inputs, "varies_in_shape", False)
        example = self.data.sample_inputs(8) if self.layout.has_outputs else None
        return {
            **describe_models(module.models, networks.backbone, networks.stem, example, varies),
            "method": {"class_path": path_of(type(module.method)), "init_args": config["method_args"]},
            "loss": config["loss"],
            "optimizer": config["optimizer"],
            "lr_scheduler": config["lr_scheduler"],
            "metrics": config["metrics"] or [],
            "monitor": config["monitor"],
            "relative_loss": config["relative_loss"],
            "may_blend": self.may_blend,
            "encoder": self.data._encoder_checksum,
        }

    # Training

    def is_watched(self) -> bool:
        """Say whether the config has loggers, callbacks or a profiler that a trial is hidden from."""
        settings = self.config.trainer()
        return settings != _unwatched(settings)

    @contextmanager
    def holding(self, folder: Path) -> Iterator[None]:
        """Create a folder to train in, and lock it. Another shard of the study may want the same training."""
        with self.processes.holding(folder / ".lock"):
            yield

    def train(
        self, module: GroupingModule, folder: Path, seed: int, title: str, loggers: list[Logger] | None = None
    ) -> History:
        """Go on from the folder's newest checkpoint, if it has one, to the last epoch.

        A search has no `loggers` of its own. It logs to its folder, so that a tracker gets one run for each of mtg's.
        """
        settings = self.config.trainer()
        if self.is_trial:
            settings = _unwatched(settings)
        if loggers is None and settings.logger:
            loggers = loggers_of(settings.logger if isinstance(settings.logger, str) else "csv", folder)
        module.logs_steps = not self.is_trial or bool(settings.callbacks)

        self.data.shuffle_seed = seed
        self.cache_stem(module)
        resume_from = self.processes.on_rank_zero(lambda: latest_valid_checkpoint(folder / paths.CHECKPOINTS))
        if module.models.linear_path is not None and resume_from is None:
            module.models.linear_path.load_state_dict(self.linear_fit().state_dict())
        if module.models._awaits_calibration and resume_from is None:
            self._calibrate(module.models)

        history = History()
        with _refusals_as_input_errors(), without_denormals(), cuda_only_for(self.processes.device):
            trainer = Trainer(
                **self.processes.trainer_arguments(may_skip_weights=not self.layout.has_outputs),
                **trainer_options(settings, folder / paths.LOGS),
                **self._length(settings),
                logger=loggers or False,
                sync_batchnorm=settings.sync_batchnorm,
                callbacks=self._callbacks(settings, history, folder, seed, title),
                plugins=[CheckpointFiles(), *environment_plugins()],
                default_root_dir=folder,
                enable_progress_bar=_has_own_bar(settings),
                enable_model_summary=False,
                num_sanity_val_steps=0,
            )
            trainer.fit(module, self.data, ckpt_path=resume_from)
        show_profile(trainer)
        history.steps = trainer.global_step
        return history

    def _length(self, settings: TrainerSettings) -> dict[str, Any]:
        length = run_length(settings, self.data, self.processes.size, self.length)
        return length if self.stop_at is None else length | {"check_val_every_n_epoch": sys.maxsize}

    def cache_stem(self, module: GroupingModule) -> None:
        """Let the data give the outputs of this module's frozen stem, if it has one, and no longer those of another."""
        self.data._frozen_outputs = None
        if module.models._has_cacheable_stem:
            self.data.keep_outputs(module.models.stem, self._networks().stem, self.processes.device)

    @torch.no_grad()
    def _calibrate(self, models: ModelSet) -> None:
        """Show the models one large batch, which is the same in every process."""
        device = self.processes.device
        with seeded():
            models.to(device).train()(to_device(self.data._training_sample(_CALIBRATION_ROWS).inputs, device))

    def _callbacks(
        self, settings: TrainerSettings, history: History, folder: Path, seed: int, title: str
    ) -> list[Callback]:
        callbacks = [
            ResumeByEpochs(),
            RandomState(seed),
            history,
            LastStepValidation(self.stop_at or 1.0),
            *settings.callbacks,
        ]
        if settings.enable_progress_bar and not _has_own_bar(settings) and self.processes.is_rank_zero:
            callbacks.append(ProgressDisplay(title))
        saver = CheckpointCallback(
            folder / paths.CHECKPOINTS, settings.checkpoint_minutes, saves_each_epoch=not self.is_trial
        )
        return [*callbacks, saver]


def _unwatched(settings: TrainerSettings) -> TrainerSettings:
    """Leave out the loggers, the profiler and the callbacks that only watch."""
    kept: list[Callback] = [
        callback for callback in settings.callbacks if isinstance(callback, _CHANGE_THE_OUTCOME)
    ]
    return replace(settings, callbacks=kept, logger=None, profiler=None)


def _has_own_bar(settings: TrainerSettings) -> bool:
    return any(isinstance(callback, ProgressBar) for callback in settings.callbacks)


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
    # A user's `import lightning` sends the banners of both packages to its own loggers.
    redirected = ("lightning.pytorch.utilities.rank_zero", "lightning.fabric.utilities.rank_zero")
    logs = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric", *redirected)]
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
