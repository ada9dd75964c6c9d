"""Turns the config's `trainer` section into arguments of Lightning's Trainer, except hardware and loggers."""

import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.profilers import AdvancedProfiler, Profiler, PyTorchProfiler, SimpleProfiler

from mtg.config.trainer import TrainerSettings
from mtg.data import TaskDataModule
from mtg.data.module import FEWEST_STEPS
from mtg.errors import InputError

log = logging.getLogger(__name__)
_PASSED_ON = (
    "accumulate_grad_batches",
    "benchmark",
    "detect_anomaly",
    "fast_dev_run",
    "gradient_clip_algorithm",
    "gradient_clip_val",
    "limit_train_batches",
    "limit_val_batches",
    "log_every_n_steps",
    "min_epochs",
    "min_steps",
    "val_check_interval",
)
_BATCH_COUNTS = ("limit_train_batches", "limit_val_batches", "val_check_interval")
_SHORT_RUN_EXAMPLES = 200_000
_SHORT_RUN_FEWEST_EPOCHS = 6
_SHORT_RUN_MOST_EPOCHS = 12
_PROFILERS = {"simple": SimpleProfiler, "advanced": AdvancedProfiler, "pytorch": PyTorchProfiler}


def trainer_options(settings: TrainerSettings, logs: Path) -> dict[str, Any]:
    """Return the arguments that Lightning's Trainer takes from the settings. A profiler writes to `logs`."""
    if settings.fast_dev_run:
        log.warning("trainer.fast_dev_run only tries the config: these models are hardly trained.")
    return {
        **{name: getattr(settings, name) for name in _PASSED_ON},
        "deterministic": settings.deterministic or None,  # False would undo the caller's own choice
        "profiler": _profiler(settings, logs),
    }


def check_batch_counts(options: Mapping[str, Any], data: TaskDataModule, processes: int) -> None:
    """Refuse a limit that leaves no batch, and a validation interval that is longer than an epoch.

    Lightning would find these faults only once the run's folder is taken.
    """
    if all(options[name] is None for name in _BATCH_COUNTS):
        return
    _apply_limit(options, "limit_val_batches", data._val_steps(processes))
    epoch = _apply_limit(options, "limit_train_batches", data._epoch_steps(processes))
    if (options["val_check_interval"] or 1) > epoch:
        raise InputError(
            f"trainer.val_check_interval is {options['val_check_interval']}, and an epoch has {epoch} batches. "
            "Lower it."
        )


def show_profile(trainer: Trainer) -> None:
    """Log the profiler's report and its path, in the first process, if the profiler wrote one."""
    profiler = trainer.profiler  # type: ignore[attr-defined]
    if profiler.filename and trainer.is_global_zero:
        path = min(Path(profiler.dirpath).glob(f"fit-{profiler.filename}*.txt"), default=None)
        if path is not None:
            log.info("%s\nThe profile is in %s", path.read_text(errors="replace"), path)


def _apply_limit(options: Mapping[str, Any], name: str, batches: int) -> int:
    """Count the batches that the limit of this name keeps, and refuse it if it keeps none."""
    limit = options[name] or batches
    is_fraction = isinstance(limit, float) and limit <= 1
    kept = int(limit * batches) if is_fraction else min(int(limit), batches)
    if kept == 0:
        raise InputError(f"trainer.{name} is {limit}, which leaves none of the {batches} batches. Raise it.")
    return kept


def _profiler(settings: TrainerSettings, logs: Path) -> Profiler | None:
    """Return the settings' profiler with a file for its report.

    Without a file, the report would go to Lightning's log, which a run keeps quiet.
    """
    profiler = _PROFILERS[settings.profiler]() if isinstance(settings.profiler, str) else settings.profiler
    if profiler is not None:
        profiler.dirpath = profiler.dirpath or logs
        profiler.filename = profiler.filename or "profile"
    return profiler


def run_length(
    settings: TrainerSettings, data: TaskDataModule, processes: int, fraction: float = 1.0
) -> dict[str, Any]:
    """Return the arguments of Lightning's Trainer that make it train for this fraction of the run's length."""

    def scaled(count: Any) -> Any:
        is_a_limit = count is not None and count > 0
        return math.ceil(fraction * count) if is_a_limit else count

    max_steps = scaled(settings.max_steps)
    if not isinstance(settings.max_epochs, str):
        return {"max_steps": max_steps, "max_epochs": scaled(settings.max_epochs)}
    epoch_steps = data._epoch_steps(processes)
    validations, epochs_per_validation = data.auto_length(epoch_steps)
    if settings.max_epochs == "short":
        fewest = math.ceil(FEWEST_STEPS / (epochs_per_validation * epoch_steps))
        wanted = min(
            _SHORT_RUN_EXAMPLES // data._sample_counts().get("train", _SHORT_RUN_EXAMPLES),
            _SHORT_RUN_MOST_EPOCHS,
        )
        validations = min(max(wanted, _SHORT_RUN_FEWEST_EPOCHS, fewest), validations)
    return {
        "max_steps": max_steps,
        "max_epochs": scaled(validations) * epochs_per_validation,
        "check_val_every_n_epoch": epochs_per_validation,
    }


def run_steps(settings: TrainerSettings, data: TaskDataModule, processes: int) -> float:
    """Count the batches of the whole run, without any limit on those of an epoch."""
    length = run_length(settings, data, processes)
    epochs = length["max_epochs"] or -1
    limits = (length["max_steps"], epochs * data._epoch_steps(processes))
    return min(limit for limit in limits if limit > 0)
