"""Every setting, with its type and default."""

from dataclasses import dataclass, field
from typing import Literal

from jsonargparse import ArgumentParser
from pytorch_lightning import Callback
from pytorch_lightning.loggers import Logger
from torch import nn

from mtg.data import TaskDataModule
from mtg.errors import InputError
from mtg.training.loss import Loss
from mtg.training.optimizer import Optimizer

# The settings that name a class: its base, and the package where a bare name is found.
CLASS_SETTINGS: dict[str, tuple[type, str]] = {
    "data": (TaskDataModule, "mtg.data"),
    "backbone": (nn.Module, "mtg.models"),
    "stem": (nn.Module, "mtg.models"),
    "loss": (Loss, "mtg.training"),
}


@dataclass(frozen=True)
class TrainerSettings:
    """What mtg passes to Lightning's Trainer.

    Args:
        max_epochs: The length of the run.
        accelerator: "auto", "cpu" or "cuda".
        devices: Processes on each node; -1 takes every GPU. By default, torchrun's or SLURM's number, or 1.
        num_nodes: By default, torchrun's or SLURM's number, or 1.
        precision: "auto" is bfloat16 where the hardware has it, and otherwise float32.
        sync_batchnorm: Normalise over the batch of all devices. Needs GPUs.
        accumulate_grad_batches: Batches in each optimiser step.
        gradient_clip_val: Clips the norm of the gradient.
        limit_train_batches: Cuts each epoch to this many batches.
        deterministic: Use only kernels that repeat exactly, which on a GPU can be slower.
        checkpoint_minutes: The longest time between checkpoints. One is also saved after each epoch.
        logger: "csv" or "tensorboard", which write to the run's logs/, or any Lightning logger's class_path.
        log_every_n_steps: Steps between two logged values.
        callbacks: Further Lightning callbacks, by class_path.
        enable_progress_bar: Show progress on standard error.
    """

    max_epochs: int = 10
    accelerator: Literal["auto", "cpu", "cuda", "gpu"] = "auto"
    devices: int | None = None
    num_nodes: int | None = None
    precision: Literal["auto", "32-true", "bf16-mixed", "16-mixed"] = "auto"
    sync_batchnorm: bool = False
    accumulate_grad_batches: int = 1
    gradient_clip_val: float | None = None
    limit_train_batches: int | None = None
    deterministic: bool = False
    checkpoint_minutes: float = 10.0
    logger: Literal["csv", "tensorboard"] | Logger | None = None
    log_every_n_steps: int = 10
    callbacks: list[Callback] = field(default_factory=list)
    enable_progress_bar: bool = True

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            is_number = isinstance(value, int | float) and not isinstance(value, bool)
            if is_number and not value > 0 and (name, value) != ("devices", -1):
                raise InputError(f"trainer.{name} must be above 0, found {value}.")


def add_run_settings(parser: ArgumentParser) -> None:
    """What differs between the runs of a study, besides the method."""
    add = parser.add_argument
    add("--groups", type=int, default=3, help="K, the number of models.")
    add("--seed", type=int, default=0, help="Seeds the weights, the order of the data and the augmentation.")


def add_recipe_settings(parser: ArgumentParser, typed: bool = True) -> None:
    """What the runs of a study share. `typed` help would list every subclass of nn.Module that is loaded."""
    for name, purpose in {
        "data": "The data source: CelebA, Datasets, Digits, Images, Planted or Table",
        "backbone": "Each model's network: DmtgResNet, ResidualMLP, SmallResNet, Timm or TorchvisionResNet",
        "stem": "A first module that the K models share: ConvStem",
        "loss": "The loss of one prediction: Loss",
    }.items():
        base = CLASS_SETTINGS[name][0]
        kind = (base | None if name == "stem" else base) if typed else None
        usage = (
            f"{purpose}, or a class path. --{name}.help CLASS lists its arguments, which are --{name}.NAME."
        )
        parser.add_argument(f"--{name}", type=kind, metavar="CLASS", help=usage)
    parser.add_argument("--optimizer", type=Optimizer, default=Optimizer())
    parser.add_argument("--trainer", type=TrainerSettings, default=TrainerSettings())
