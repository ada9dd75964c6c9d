"""Spreads a model set's trainable weights over the processes with FSDP2, and puts them together again.

Each backbone is one unit, which is whole on a device only while it runs. The stem and the heads are another. Frozen
weights stay whole everywhere, since the K models hold them once.
"""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import FSDPModule, fully_shard
from torch.distributed.tensor import DTensor, distribute_tensor

from mtg.errors import InputError
from mtg.models.ensemble import SideBySide
from mtg.models.frozen import tie
from mtg.models.model_set import ModelSet


def check_shardable(models: ModelSet) -> None:
    """Raise an `InputError` if a trainable weight is a scalar, which torch cannot shard."""
    for name, weight in models.named_parameters():
        if weight.requires_grad and weight.ndim == 0:
            raise InputError(f"torch cannot shard {name}, which has no axis. Give it the shape (1,).")


def shard(models: ModelSet, mesh: DeviceMesh) -> None:
    """Shard the trainable weights over the mesh, in place. `load_state_dict` then takes whole weights or shards."""
    # FSDP cannot be undone, so an unsharded copy without trainable values is kept, to gather the weights into.
    placeholders = {
        id(weight): nn.Parameter(weight.to("meta")) if weight.requires_grad else weight
        for weight in models.parameters()
    }
    vars(models)["_skeleton"] = deepcopy(models, placeholders)
    frozen = {weight for weight in models.parameters() if not weight.requires_grad}
    for weight in models.parameters():
        weight.data = weight.data.contiguous()  # FSDP refuses channels-last weights
    units: list[Any] = []
    for backbone in models.backbones:
        if isinstance(backbone, SideBySide):
            units.extend(backbone.backbones)
        else:
            units.append(backbone)
    for unit in (*units, models):
        fully_shard(unit, mesh=mesh, reshard_after_forward=True, ignored_params=frozen)
    models.register_load_state_dict_pre_hook(_to_shards)


def with_whole_model(models: ModelSet, model: int) -> ModelSet:
    """Return a model set in which the model of this index runs without the other processes.

    If the set is sharded, all processes must call this at once.
    """
    if not isinstance(models, FSDPModule):
        return models

    def is_wanted(name: str) -> bool:
        return name.startswith(f"backbones.{model}.") or not name.startswith("backbones.")

    return _gathered_copy(models, is_wanted, gather=whole)


def unsharded(models: ModelSet) -> ModelSet:
    """Return the model set with whole weights. A sharded one is gathered on the CPU, since it may fit no device."""
    if not isinstance(models, FSDPModule):
        return models
    return _gathered_copy(models, is_wanted=lambda _: True, gather=lambda weight: whole(weight).cpu()).cpu()


def whole(values: Any) -> Tensor:
    """Gather a tensor from its shards, on the device. All processes must call this at once."""
    if not hasattr(values, "full_tensor"):
        return values
    return values.to(values.device_mesh.device_type).full_tensor()


def part(values: Tensor) -> Tensor:
    """Return this process's shard of a tensor, or all of a tensor that is not sharded."""
    return values.to_local() if isinstance(values, DTensor) else values


def laid_out_like(weight: Tensor, values: Tensor) -> Tensor:
    """Give values of a weight's shape that weight's sharding or memory order. A fused optimiser relies on both."""
    if isinstance(values, DTensor):
        return values
    if isinstance(weight, DTensor):
        return distribute_tensor(
            values.contiguous(), weight.device_mesh, weight.placements, src_data_rank=None
        )
    if values.stride() == weight.stride():
        return values
    return torch.empty_like(weight).copy_(values)


@torch.no_grad()
def _gathered_copy(
    models: ModelSet, is_wanted: Callable[[str], bool], gather: Callable[[Tensor], Tensor]
) -> ModelSet:
    """Build an unsharded copy of the set, in which only the weights whose names are wanted are gathered."""
    skeleton = vars(models)["_skeleton"]
    plain = deepcopy(skeleton, {id(weight): weight for weight in skeleton.parameters()})
    weights: dict[int, nn.Parameter] = {}
    for name, weight in models.named_parameters(remove_duplicate=False):
        if not is_wanted(name):
            continue
        if id(weight) not in weights:  # a weight with several names stays one weight
            weights[id(weight)] = nn.Parameter(gather(weight), weight.requires_grad)
        tie(plain, name, weights[id(weight)])
    for name, buffer in models.named_buffers(remove_duplicate=False):
        tie(plain, name, buffer)
    return plain


def _to_shards(models: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Shard the whole weights of a state dict that is about to be loaded."""
    for name, weight in models.state_dict(prefix=prefix).items():
        if isinstance(weight, DTensor) and name in state:
            state[name] = laid_out_like(weight, state[name])
