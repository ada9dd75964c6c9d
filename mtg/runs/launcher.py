"""What started this process: torchrun, SLURM's srun, or neither."""

import os
from typing import Any

from lightning_fabric.plugins.environments import LightningEnvironment, SLURMEnvironment


def launched_shape() -> tuple[int | None, int | None]:
    """Processes on each node, and nodes, if a launcher has chosen them."""
    if _by_torchrun():
        per_node = int(os.environ["LOCAL_WORLD_SIZE"])
        return per_node, int(os.environ["WORLD_SIZE"]) // per_node
    if _by_srun():
        nodes = int(os.environ.get("SLURM_NNODES", 1))
        return int(os.environ["SLURM_NTASKS"]) // nodes, nodes
    return None, None


def environment_plugins() -> list[Any]:
    """Corrects what Lightning assumes inside a SLURM job."""
    if _by_torchrun() or not SLURMEnvironment.detect():
        return []
    # Its requeueing would write other checkpoints than the run's, and in a job of one task it would
    # wait for processes that nobody starts.
    return [SLURMEnvironment(auto_requeue=False) if _by_srun() else LightningEnvironment()]


def _by_torchrun() -> bool:
    return "LOCAL_WORLD_SIZE" in os.environ


def _by_srun() -> bool:
    return SLURMEnvironment.detect() and int(os.environ["SLURM_NTASKS"]) > 1
