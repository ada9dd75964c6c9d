"""Keeps models whole under torch's conversion to synchronised batch norm.

That conversion replaces every subclass of batch norm by a plain one, and so drops whatever the subclass added.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from mtg.errors import InputError

_STATE = ("weight", "bias", "running_mean", "running_var", "num_batches_tracked")


class NormThenActivation(nn.Sequential):
    """timm's BatchNormAct2d as a plain batch norm and what follows it. Its weights keep their stored names."""

    def __init__(self, fused: Any) -> None:
        super().__init__()
        norm = nn.BatchNorm2d(
            fused.num_features, fused.eps, fused.momentum, fused.affine, fused.track_running_stats
        )
        for name in _STATE:
            setattr(norm, name, getattr(fused, name))
        for name, layer in {"norm": norm, "drop": fused.drop, "act": fused.act}.items():
            self.add_module(name, layer)
        self.register_state_dict_post_hook(_to_stored_names)
        self.register_load_state_dict_pre_hook(_from_stored_names)


def split_fused_batch_norms(module: nn.Module) -> None:
    for name, child in module.named_children():
        if type(child).__name__ == "BatchNormAct2d" and type(child).__module__.startswith("timm."):
            setattr(module, name, NormThenActivation(child))
        else:
            split_fused_batch_norms(child)


def custom_batch_norms(module: nn.Module) -> dict[str, type]:
    """The subclasses of batch norm that are not torch's own, by their place in the module."""
    return {
        name: type(layer)
        for name, layer in module.named_modules()
        if isinstance(layer, _BatchNorm) and not type(layer).__module__.startswith("torch.")
    }


def check_not_replaced(module: nn.Module, custom: Mapping[str, type]) -> None:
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
