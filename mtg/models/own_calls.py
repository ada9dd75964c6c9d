"""Stands in for Lightning around a user's own module, and names any fault in the user's code."""

import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch import nn
from torch.nn.parameter import is_lazy

from mtg.classes import has_base_named
from mtg.errors import InputError

_LIBRARY_FOLDERS = (
    str(Path(__file__).parents[1]),
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib")),
)


def is_lightning_module(module: nn.Module) -> bool:
    """Say whether it is one, of either of Lightning's two packages."""
    return has_base_named(type(module), "LightningModule")


def has_hook(module: nn.Module, name: str) -> bool:
    """Say whether the user has written this method, and not only inherited Lightning's."""
    owner = getattr(getattr(module, name, None), "__module__", "lightning")
    return owner.partition(".")[0] not in ("lightning", "pytorch_lightning", "lightning_fabric")


def attach(module: nn.Module, trainer: Any) -> None:
    """Let every LightningModule within this one ask the Trainer. Its calls of `log` then do nothing."""
    for part in filter(is_lightning_module, module.modules()):
        vars(part).update(_trainer=_UsersTrainer(trainer), log=_ignore, log_dict=_ignore)


class _UsersTrainer:
    """Answers as the run's Trainer does, but has the user's own DataModule."""

    def __init__(self, trainer: Any) -> None:
        self._trainer = trainer
        self.datamodule = getattr(trainer.datamodule, "source", None)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_trainer"), name)


def tell_device(module: nn.Module) -> None:
    """Keep `self.device` right. Lightning does so only for the modules of its own package."""
    weight = next(module.parameters(), None)
    for part in filter(is_lightning_module, module.modules()) if weight is not None else ():
        vars(part)["_device"] = weight.device  # type: ignore[union-attr]


def has_lazy_layers(module: nn.Module) -> bool:
    """Say whether some of its weights get their shapes only from a batch."""
    return any(map(is_lazy, [*module.parameters(), *module.buffers()]))


@contextmanager
def users_code(what: str) -> Iterator[None]:
    """Turn an error in the user's code into one message, which says where it arose."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [frame for frame in frames if not frame.filename.startswith(_LIBRARY_FOLDERS)]
        where = f" in {theirs[-1].filename}, line {theirs[-1].lineno}" if theirs else ""
        raise InputError(f"{what} failed{where}, with {type(error).__name__}: {error}") from error


def _ignore(*_: Any, **__: Any) -> None:
    pass
