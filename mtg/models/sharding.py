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
    for name, weight in models.named_parameters():
        if weight.requires_grad and weight.ndim == 0:
            raise InputError(f"torch cannot shard {name}, which has no axis. Give it the shape (1,).")


def shard(models: ModelSet, mesh: DeviceMesh) -> None:
    """In place. `load_state_dict` then takes whole weights as well as shards."""
    stand_ins = {
        id(weight): nn.Parameter(weight.to("meta")) if weight.requires_grad else weight
        for weight in models.parameters()
    }
    vars(models)["_skeleton"] = deepcopy(models, stand_ins)  # FSDP cannot be undone
    frozen = {weight for weight in models.parameters() if not weight.requires_grad}
    for weight in models.parameters():
        weight.data = weight.data.contiguous()  # FSDP refuses channels-last weights
    units: list[Any] = []
    for backbone in models.backbones:
        units += backbone.backbones if isinstance(backbone, SideBySide) else [backbone]
    for unit in (*units, models):
        fully_shard(unit, mesh=mesh, reshard_after_forward=True, ignored_params=frozen)
    models.register_load_state_dict_pre_hook(_to_shards)


def with_whole_model(models: ModelSet, model: int) -> ModelSet:
    """A set in which this model runs without the other processes. They must all ask for it at once."""
    if not isinstance(models, FSDPModule):
        return models
    prefix = f"backbones.{model}."
    return _gathered(models, lambda name: name.startswith(prefix) or not name.startswith("backbones."), whole)


def unsharded(models: ModelSet) -> ModelSet:
    """An ordinary set. If it was sharded, it is on the CPU, since no device may have room for it."""
    if not isinstance(models, FSDPModule):
        return models
    return _gathered(models, lambda _: True, lambda weight: whole(weight).cpu()).cpu()


def whole(values: Any) -> Tensor:
    """A tensor from its shards, on the device. All processes must ask for it at once."""
    return (
        values.to(values.device_mesh.device_type).full_tensor() if hasattr(values, "full_tensor") else values
    )


def part(values: Tensor) -> Tensor:
    """What this process holds of a tensor."""
    return values.to_local() if isinstance(values, DTensor) else values


def laid_out_like(weight: Tensor, values: Tensor) -> Tensor:
    """Values of a weight's shape, with its shards or its memory order. A fused optimiser relies on both."""
    if isinstance(values, DTensor):
        return values
    if isinstance(weight, DTensor):
        return distribute_tensor(
            values.contiguous(), weight.device_mesh, weight.placements, src_data_rank=None
        )
    return values if values.stride() == weight.stride() else torch.empty_like(weight).copy_(values)


@torch.no_grad()
def _gathered(
    models: ModelSet, is_wanted: Callable[[str], bool], gather: Callable[[Tensor], Tensor]
) -> ModelSet:
    skeleton = vars(models)["_skeleton"]
    plain = deepcopy(skeleton, {id(weight): weight for weight in skeleton.parameters()})
    weights: dict[int, nn.Parameter] = {}
    for name, weight in models.named_parameters(remove_duplicate=False):
        if is_wanted(name):
            if id(weight) not in weights:
                weights[id(weight)] = nn.Parameter(gather(weight), weight.requires_grad)
            tie(plain, name, weights[id(weight)])
    for name, buffer in models.named_buffers(remove_duplicate=False):
        tie(plain, name, buffer)
    return plain


def _to_shards(models: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    for name, weight in models.state_dict(prefix=prefix).items():
        if isinstance(weight, DTensor) and name in state:
            state[name] = laid_out_like(weight, state[name])
