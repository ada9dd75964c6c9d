"""The options of Lightning's Trainer: those that mtg passes on, and why it cannot honour the others."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from pytorch_lightning import Callback
from pytorch_lightning.callbacks import DeviceStatsMonitor, LearningRateMonitor
from pytorch_lightning.loggers import Logger
from pytorch_lightning.profilers import Profiler

from mtg.errors import InputError, listed

_VALIDATES = "validation chooses the epoch and the serving models"
# Each option with the values that ask for what mtg does anyway, and the reason to refuse the others.
NOT_HONOURED: dict[str, tuple[tuple[Any, ...], str]] = {
    "barebones": ((False,), "a run needs its checkpoints and its logged validation loss"),
    "check_val_every_n_epoch": ((1,), f"{_VALIDATES}. Shorten it with trainer.limit_val_batches"),
    "default_root_dir": ((), "a run keeps everything in one folder. Give that as --out"),
    "enable_autolog_hparams": ((True, False), "a run's settings are in its config.yaml"),
    "enable_checkpointing": ((True,), "a run resumes from its checkpoints. Delete them once it has ended"),
    "enable_model_summary": ((False,), "standard output holds the results. Add the callback ModelSummary"),
    "inference_mode": ((True,), "validation and scoring take no gradients"),
    "limit_predict_batches": ((), "training predicts nothing. See `mtg predict`"),
    "limit_test_batches": ((), "the results cover the whole test split"),
    "max_time": ((), "the schedules are fractions of the run's steps. Use trainer.max_steps"),
    "model_registry": ((), "the model is stored in the run's folder"),
    "num_sanity_val_steps": ((0,), f"{_VALIDATES}. To try a config, use trainer.fast_dev_run"),
    "overfit_batches": ((0,), f"{_VALIDATES}, on its own data. Use trainer.limit_train_batches"),
    "plugins": ((), "mtg brings its own checkpoint files and cluster environment"),
    "reload_dataloaders_every_n_epochs": ((0,), "the data is loaded once, so that a run can resume exactly"),
    "use_distributed_sampler": ((False,), "mtg shards the data itself, so that each example counts once"),
}
_STRATEGIES = (
    "auto",
    "ddp",
    "sharded",
    "ddp_find_unused_parameters_false",
    "ddp_find_unused_parameters_true",
)
_CHOICES = {
    "accelerator": (("auto", "cpu", "cuda", "gpu", "mps"), "mtg runs on CPUs, CUDA GPUs and Apple GPUs"),
    "precision": (("auto", "32-true", "bf16-mixed", "16-mixed"), "mtg keeps weights and losses in float32"),
    "strategy": (_STRATEGIES, "each process runs the whole command, searches included"),
}
_PRECISION_ALIASES = {"32": "32-true", "16": "16-mixed", "bf16": "bf16-mixed"}
_MAY_BE_UNLIMITED = ("devices", "max_epochs", "max_steps")


@dataclass(frozen=True)
class TrainerSettings:
    """What mtg passes to Lightning's Trainer.

    Args:
        max_epochs: The length of the run. -1 leaves it to max_steps. "auto" is 30, but more where that
            gives under 360 steps, and down to 10 where it gives over 6,000. "short" is 12, and
            down to 6 where that passes 200,000 examples.
        max_steps: Ends the run after this many optimiser steps, unless max_epochs has. -1 sets no limit.
        min_epochs: An early stop waits for this many epochs.
        min_steps: An early stop waits for this many steps.
        fast_dev_run: Train and validate on one batch, or on this many, to try a config.
        accelerator: "auto" (CUDA or the CPU), "cpu", "cuda", "gpu" or "mps".
        devices: Processes on each node, or a list of GPUs; "auto" or -1 takes every GPU. By default,
            torchrun's or SLURM's number, or 1.
        num_nodes: By default, torchrun's or SLURM's number, or 1.
        strategy: "auto", "ddp" or "ddp_find_unused_parameters_true", or "sharded" to spread the models'
            weights over the devices.
        precision: "32-true", "bf16-mixed" or "16-mixed"; also 32, bf16 or 16. "auto" is bfloat16 where the
            hardware has it, and otherwise float32.
        sync_batchnorm: Normalise over the batch of all devices. Needs GPUs.
        accumulate_grad_batches: Batches in each optimiser step.
        gradient_clip_val: Clips the gradient.
        gradient_clip_algorithm: Clip its norm, or each value.
        limit_train_batches: Cuts each epoch to this many batches, or to this fraction.
        limit_val_batches: The same, for the validation during training.
        val_check_interval: Validate after this many batches, or after this fraction of an epoch.
        deterministic: Use only kernels that repeat exactly, which on a GPU can be slower.
        benchmark: Let cuDNN time its kernels and keep the fastest. Suits inputs of one size.
        detect_anomaly: Name the operation that makes a gradient NaN. Slow.
        checkpoint_minutes: The longest time between checkpoints. One is also saved after each epoch.
        logger: "csv" or "tensorboard", which write to the run's logs/, or any Lightning logger's class_path.
        log_every_n_steps: Steps between two logged values.
        callbacks: Further Lightning callbacks, by name or class_path. `--trainer.callbacks+ NAME` adds one.
        profiler: Times the training, and writes its report to the run's logs/.
        enable_progress_bar: Show progress on standard error.
    """

    max_epochs: int | Literal["auto", "short"] | None = 10
    max_steps: int = -1
    min_epochs: int | None = None
    min_steps: int | None = None
    fast_dev_run: bool | int = False
    accelerator: str = "auto"
    devices: int | list[int] | str | None = None
    num_nodes: int | None = None
    strategy: str = "auto"
    precision: str | int = "auto"
    sync_batchnorm: bool = False
    accumulate_grad_batches: int = 1
    gradient_clip_val: float | None = None
    gradient_clip_algorithm: Literal["norm", "value"] | None = None
    limit_train_batches: int | float | None = None
    limit_val_batches: int | float | None = None
    val_check_interval: int | float | str | None = None
    deterministic: bool | Literal["warn"] = False
    benchmark: bool | None = None
    detect_anomaly: bool = False
    checkpoint_minutes: float = 10.0
    logger: bool | Literal["csv", "tensorboard"] | Logger | list[Logger] | None = None
    log_every_n_steps: int = 10
    callbacks: list[Callback] = field(default_factory=list)
    profiler: Literal["simple", "advanced", "pytorch"] | Profiler | None = None
    enable_progress_bar: bool = True

    def __post_init__(self) -> None:
        if self.limit_val_batches == 0:
            raise _not_honoured("limit_val_batches", 0, _VALIDATES)
        if isinstance(self.val_check_interval, str):
            reason = "a run must repeat whatever the clock says. Give a number of batches, or a fraction"
            raise _not_honoured("val_check_interval", self.val_check_interval, reason)
        for name, value in vars(self).items():
            is_number = isinstance(value, int | float) and not isinstance(value, bool)
            is_off = (value == -1 and name in _MAY_BE_UNLIMITED) or (value == 0 and name == "fast_dev_run")
            if is_number and not value > 0 and not is_off:
                raise InputError(f"trainer.{name} must be above 0, found {value}.")
        for name in ("limit_train_batches", "limit_val_batches", "val_check_interval"):
            if (value := getattr(self, name) or 1) > 1 and value % 1:
                raise InputError(f"trainer.{name} is a count of batches or a fraction, found {value}.")
        for name, (choices, reason) in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise _not_honoured(name, getattr(self, name), f"{reason}. Choose from: {listed(choices)}")
        if self.max_epochs in (None, -1) and self.max_steps == -1:
            raise InputError(
                "The schedules are fractions of the run, so it needs an end. "
                "Give trainer.max_epochs or trainer.max_steps."
            )
        for callback in self.callbacks:
            if isinstance(callback, LearningRateMonitor | DeviceStatsMonitor) and not self.logger:
                raise InputError(f"{type(callback).__name__} needs a logger. Add --trainer.logger csv.")


def check_honoured(options: Mapping[str, Any]) -> None:
    for name, (harmless, reason) in NOT_HONOURED.items():
        if options.get(name) not in (None, *harmless):
            raise _not_honoured(name, options[name], reason)


def normalised(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that mtg honours, each in one spelling."""
    precision = str(options["precision"])
    return {name: value for name, value in options.items() if name not in NOT_HONOURED} | {
        "precision": _PRECISION_ALIASES.get(precision, precision),
        "devices": _devices(options["devices"]),
    }


def _devices(devices: Any) -> Any:
    """Lightning reads "0,2" as a list of GPUs."""
    if isinstance(devices, str) and all(part.strip().isdecimal() for part in devices.rstrip(",").split(",")):
        devices = [int(part) for part in devices.rstrip(",").split(",")]
    is_list = isinstance(devices, list) and len(set(devices)) == len(devices) > 0 and min(devices) >= 0
    if not (is_list or devices in (None, "auto") or isinstance(devices, int)):
        raise InputError(f"trainer.devices is a number, a list of distinct GPUs or auto, found {devices}.")
    return devices


def _not_honoured(name: str, value: Any, reason: str) -> InputError:
    return InputError(f"mtg cannot honour trainer.{name} = {value}: {reason}.")
