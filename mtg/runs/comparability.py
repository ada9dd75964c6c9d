"""Whether a run may be set beside published results."""

from typing import Any

from mtg.config import Config
from mtg.data import TaskDataModule
from mtg.errors import InputError

# What the published recipe fixes, besides the data itself.
_RECIPE = ("backbone", "stem", "loss", "optimizer", "lr_scheduler", "monitor", "trunk", "tune")
_TRAINER = (
    "max_epochs",
    "max_steps",
    "accumulate_grad_batches",
    "gradient_clip_val",
    "limit_train_batches",
    "limit_val_batches",
    "val_check_interval",
    "check_val_every_n_epoch",
    "callbacks",
)
_DATA = ("size", "augmentation")


def differences_from_published(config: Config, data: TaskDataModule, processes: int) -> list[str]:
    """In words. The preset that has the benchmark's name is its published recipe."""
    examples = data.examples
    if examples.benchmark is None:
        return []
    found = [] if examples.comparable else ["the data is not the full set in its published split"]
    try:
        published = Config.resolve([examples.benchmark], {})
    except InputError:
        return [*found, "mtg has no published recipe for this benchmark"]
    theirs = published.data()
    ours_and_theirs: dict[str, tuple[Any, Any]] = {
        **{name: (config[name], published[name]) for name in _RECIPE},
        **{
            f"trainer.{name}": (config["trainer"].get(name), published["trainer"].get(name))
            for name in _TRAINER
        },
        **{f"data.{name}": (getattr(data, name, None), getattr(theirs, name, None)) for name in _DATA},
        "the batch size": (
            data.batch_size * (1 if data.batch_size_is == "global" else processes),
            theirs.batch_size,
        ),
    }
    return found + [
        f"{name} is not as published" for name, (ours, same) in ours_and_theirs.items() if ours != same
    ]
