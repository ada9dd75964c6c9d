"""Exchanges values between the processes of a run. With one process, nothing is exchanged."""

from typing import Any

import torch.distributed as dist
from torch import Tensor, nn

from mtg.devices import with_gradient_of


def world_size() -> int:
    """Return the number of processes in the run, which is 1 if it is not distributed."""
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def is_rank_zero() -> bool:
    """Say whether this process is the run's first, or its only one."""
    return world_size() == 1 or dist.get_rank() == 0


def summed(local: Tensor) -> Tensor:
    """Sum `local` over the processes. The result is a new tensor without a gradient."""
    total = local.detach().clone()
    if world_size() > 1:
        dist.all_reduce(total)
    return total


def summed_with_gradient(local: Tensor) -> Tensor:
    """Sum `local` over the processes, with a gradient that is scaled up to undo DDP's averaging."""
    if world_size() == 1:
        return local
    return with_gradient_of(summed(local), local * world_size())


def share_buffers(module: nn.Module) -> None:
    """Give every process the first one's batch-norm statistics, so that all score the same model."""
    if world_size() > 1:
        for buffer in module.buffers():
            dist.broadcast(buffer, src=0)


def gathered(local: Any) -> list[Any]:
    """Collect `local` from every process, in the order of their ranks."""
    by_rank = [local] * world_size()
    if world_size() > 1:
        dist.all_gather_object(by_rank, local)
    return by_rank
