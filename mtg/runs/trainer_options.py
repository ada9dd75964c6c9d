"""The config's `trainer` section as arguments of Lightning's Trainer, but for the hardware and the loggers."""

import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.profilers import AdvancedProfiler, Profiler, PyTorchProfiler, SimpleProfiler

from mtg.config.trainer import TrainerSettings
from mtg.data import TaskDataModule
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
_PROFILERS = {"simple": SimpleProfiler, "advanced": AdvancedProfiler, "pytorch": PyTorchProfiler}


def trainer_options(settings: TrainerSettings, logs: Path) -> dict[str, Any]:
    if settings.fast_dev_run:
        log.warning("trainer.fast_dev_run only tries the config: these models are hardly trained.")
    return {
        **{name: getattr(settings, name) for name in _PASSED_ON},
        "deterministic": settings.deterministic or None,  # False would undo the caller's own choice
        "profiler": _profiler(settings, logs),
    }


def check_batch_counts(options: Mapping[str, Any], data: TaskDataModule, processes: int) -> None:
    """Lightning would find these faults only once the run's folder is taken."""
    if all(
        options[name] is None for name in ("limit_train_batches", "limit_val_batches", "val_check_interval")
    ):
        return
    splits = data.examples.splits
    _limited(options, "limit_val_batches", math.ceil(len(splits["val"]) / data.rows_per_step / processes))
    epoch = _limited(
        options, "limit_train_batches", len(splits["train"]) // data.global_batch_size(processes)
    )
    if (options["val_check_interval"] or 1) > epoch:
        raise InputError(
            f"trainer.val_check_interval is {options['val_check_interval']}, and an epoch has {epoch} batches. "
            "Lower it."
        )


def show_profile(trainer: Trainer) -> None:
    profiler = trainer.profiler  # type: ignore[attr-defined]
    if profiler.filename and trainer.is_global_zero:
        for path in sorted(Path(profiler.dirpath).glob(f"fit-{profiler.filename}*.txt"))[:1]:
            log.info("%s\nThe profile is in %s", path.read_text(errors="replace"), path)


def _limited(options: Mapping[str, Any], name: str, batches: int) -> int:
    limit = options[name] or batches
    kept = int(limit * batches) if isinstance(limit, float) and limit <= 1 else min(int(limit), batches)
    if kept == 0:
        raise InputError(f"trainer.{name} is {limit}, which leaves none of the {batches} batches. Raise it.")
    return kept


def _profiler(settings: TrainerSettings, logs: Path) -> Profiler | None:
    """Without a file, its report would go to Lightning's log, which a run keeps quiet."""
    profiler = _PROFILERS[settings.profiler]() if isinstance(settings.profiler, str) else settings.profiler
    if profiler is not None:
        profiler.dirpath, profiler.filename = profiler.dirpath or logs, profiler.filename or "profile"
    return profiler


def run_length(
    settings: TrainerSettings, data: TaskDataModule, processes: int, fraction: float = 1.0
) -> dict[str, Any]:
    """As arguments of the Trainer, for a fraction of the run."""

    def part(count: Any) -> Any:
        return math.ceil(fraction * count) if (count or 0) > 0 else count

    length = {"max_steps": part(settings.max_steps)}
    if settings.max_epochs != "auto":
        return length | {"max_epochs": part(settings.max_epochs)}
    steps = len(data.examples.splits["train"]) // data.global_batch_size(processes)
    validations, every = data.auto_length(steps)
    return length | {"max_epochs": part(validations) * every, "check_val_every_n_epoch": every}
