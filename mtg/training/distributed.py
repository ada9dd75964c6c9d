"""What the processes of a run exchange. In one process, nothing."""

from typing import Any

import torch.distributed as dist
from torch import Tensor, nn

from mtg.devices import with_gradient_of


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def is_rank_zero() -> bool:
    return world_size() == 1 or dist.get_rank() == 0


def summed(local: Tensor) -> Tensor:
    """The sum of `local` over the processes, without a gradient."""
    total = local.detach().clone()
    if world_size() > 1:
        dist.all_reduce(total)
    return total


def summed_with_gradient(local: Tensor) -> Tensor:
    """The sum of `local` over the processes. Its gradient is scaled up to undo DDP's averaging."""
    return local if world_size() == 1 else with_gradient_of(summed(local), local * world_size())


def share_buffers(module: nn.Module) -> None:
    """Give every process the first one's batch-norm statistics, so that all score the same model."""
    if world_size() > 1:
        for buffer in module.buffers():
            dist.broadcast(buffer, src=0)


def gathered(local: Any) -> list[Any]:
    """Every process's `local`, by rank."""
    everyone = [local] * world_size()
    if world_size() > 1:
        dist.all_gather_object(everyone, local)
    return everyone
