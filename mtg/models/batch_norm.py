"""Protects custom batch norm layers from torch's conversion to synchronised batch norm.

That conversion replaces every subclass of batch norm by a plain one, and so drops whatever the subclass added.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from mtg.errors import InputError

_STATE = ("weight", "bias", "running_mean", "running_var", "num_batches_tracked")


class NormThenActivation(nn.Sequential):
    """Replaces timm's fused BatchNormAct2d by a plain batch norm, followed by its dropout and its activation.

    Its state dict has the same keys as the fused layer's.
    """

    def __init__(self, fused: Any) -> None:
        super().__init__()
        norm = nn.BatchNorm2d(
            fused.num_features, fused.eps, fused.momentum, fused.affine, fused.track_running_stats
        )
        for name in _STATE:
            setattr(norm, name, getattr(fused, name))
        self.add_module("norm", norm)
        self.add_module("drop", fused.drop)
        self.add_module("act", fused.act)
        self.register_state_dict_post_hook(_to_stored_names)
        self.register_load_state_dict_pre_hook(_from_stored_names)


def split_fused_batch_norms(module: nn.Module) -> None:
    """Replace each of timm's BatchNormAct2d layers in the module by a `NormThenActivation`, in place."""
    for name, child in module.named_children():
        if type(child).__name__ == "BatchNormAct2d" and type(child).__module__.startswith("timm."):
            setattr(module, name, NormThenActivation(child))
        else:
            split_fused_batch_norms(child)


def custom_batch_norms(module: nn.Module) -> dict[str, type]:
    """Find the batch norm layers whose class is not torch's own, and return each class by its layer's name."""
    return {
        name: type(layer)
        for name, layer in module.named_modules()
        if isinstance(layer, _BatchNorm) and not type(layer).__module__.startswith("torch.")
    }


def check_not_replaced(module: nn.Module, custom: Mapping[str, type]) -> None:
    """Raise an `InputError` if a layer that `custom_batch_norms` found has since lost its class."""
    for name, cls in custom.items():
        if not isinstance(module.get_submodule(name), cls):
            raise InputError(
                f"Synchronised batch norm would replace {cls.__name__} ({name}) by a plain batch norm, and drop "
                "what it adds. Use --trainer.sync_batchnorm false, or let the layer hold a batch norm as a "
                "child and not inherit from it."
            )


def _to_stored_names(module: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    _rename(state, f"{prefix}norm.", prefix)


def _from_stored_names(module: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    _rename(state, prefix, f"{prefix}norm.")


def _rename(state: dict[str, Tensor], old: str, new: str) -> None:
    for name in _STATE:
        if old + name in state:
            state[new + name] = state.pop(old + name)
