"""The processes of a run: how many there are, starting them, and acting as one."""

import logging
import os
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import torch
from lightning_fabric import Fabric
from pytorch_lightning.strategies import DDPStrategy
from torch.distributed.device_mesh import init_device_mesh

from mtg.config.trainer import TrainerSettings
from mtg.errors import InputError
from mtg.models import ModelSet
from mtg.models.sharding import shard
from mtg.runs.hardware import has_bfloat16
from mtg.runs.launcher import environment_plugins, launched_shape, tasks_without_srun, too_few_gpus
from mtg.runs.sharded import ShardedStrategy
from mtg.training.distributed import gathered

log = logging.getLogger(__name__)
Result = TypeVar("Result")


class ProcessGroup:
    """Knows this process's place before any other is started."""

    def __init__(self, settings: TrainerSettings) -> None:
        self.accelerator, gpus = _accelerator(settings.accelerator)
        per_node, nodes = launched_shape()
        chosen = settings.devices if isinstance(settings.devices, list) else None
        if settings.devices in ("auto", -1):
            self.devices = per_node or max(gpus, 1)
        else:
            self.devices = len(chosen) if chosen else cast(int, settings.devices or per_node or 1)
        self.nodes = settings.num_nodes or nodes or 1
        self.size = self.devices * self.nodes
        self._devices = chosen if chosen and gpus else self.devices
        self._finds_unused = settings.strategy == "ddp_find_unused_parameters_true"
        self.shards = settings.strategy == "sharded" and self.size > 1
        if settings.strategy == "sharded" and not self.shards:
            log.warning("One device holds all the weights. To shard them, give --trainer.devices.")
        if per_node and 0 < gpus < per_node:
            raise too_few_gpus(per_node, gpus)
        if 0 < gpus < (max(chosen) + 1 if chosen else self.devices):
            raise InputError(
                f"trainer.devices is {settings.devices}, and this node has {gpus} GPUs. Lower it."
            )
        if chosen and not gpus:
            log.warning("trainer.devices lists GPUs, and this run has none: it takes a CPU process for each.")
        if settings.sync_batchnorm and self.accelerator != "cuda":
            raise InputError(
                "torch has synchronised batch norm only on GPUs with CUDA. Use --trainer.sync_batchnorm false."
            )
        if settings.precision == "16-mixed" and not gpus:
            raise InputError("float16 needs a GPU. Use --trainer.precision auto.")
        if per_node and (per_node, nodes) != (self.devices, self.nodes):
            raise InputError(
                f"The launcher started {per_node} processes on each of {nodes} nodes, and the config asks for "
                f"{self.devices} on {self.nodes}. Make trainer.devices and trainer.num_nodes match, or unset them."
            )
        if self.nodes > 1 and not per_node and ("MASTER_ADDR" not in os.environ or tasks_without_srun()):
            raise InputError(
                f"trainer.num_nodes is {self.nodes}. Start mtg on each node with torchrun or srun."
            )
        if (tasks := tasks_without_srun()) and tasks != self.size:
            log.warning(
                "This SLURM job has %d tasks, and mtg runs %d. Put srun before the command to use them all.",
                tasks,
                self.size,
            )
        strategy = "ddp" if self.size > 1 else "auto"
        self._fabric = Fabric(
            accelerator=self.accelerator,
            strategy=strategy,
            devices=self._devices,
            num_nodes=self.nodes,
            plugins=environment_plugins(),
        )
        self.precision: Any = settings.precision
        if settings.precision == "auto":
            is_fast = self.accelerator != "mps" and has_bfloat16(self.device)
            self.precision = "bf16-mixed" if is_fast else "32-true"

    @property
    def is_rank_zero(self) -> bool:
        return self._fabric.is_global_zero

    @property
    def device(self) -> torch.device:
        return self._fabric.device

    def start(self) -> None:
        """Start the other processes, unless a launcher has, and connect to them."""
        if self.size > 1 and not self.is_rank_zero:
            logging.getLogger("mtg").setLevel(logging.ERROR)
        if self.size == 1 or torch.distributed.is_initialized():
            return
        if not self.is_rank_zero:
            exit_with_parent()
        self._fabric.launch()

    @contextmanager
    def noticing_lost_processes(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            if not (self.size > 1 and re.search("by peer|Broken pipe|remote process exited", str(error))):
                raise
            raise InputError(
                "Another process of this run has ended, so this one stops too. Its log has the cause; "
                "--resume goes on from the last checkpoint."
            ) from None

    def on_rank_zero(self, action: Callable[[], Result]) -> Result:
        """Run `action` in the first process. All get its result, or its error."""
        outcome: Any = None
        if self.is_rank_zero:
            try:
                outcome = action()
            except (InputError, OSError) as error:
                outcome = error
        outcome = gathered(outcome)[0]
        if isinstance(outcome, InputError | OSError):
            raise outcome
        return outcome

    def place(self, models: ModelSet) -> None:
        """Put models that no Trainer has placed on the devices."""
        if self.shards:
            shard(models, init_device_mesh(self.device.type, (self.size,)))
        models.to(self.device)

    def trainer_arguments(self) -> dict[str, Any]:
        # Every parameter of mtg's own models is in every step's graph, so DDP needs no search for unused ones.
        ddp = DDPStrategy(
            forward_sync_buffers=False,
            gradient_as_bucket_view=True,
            find_unused_parameters=self._finds_unused,
        )
        return {
            "accelerator": self.accelerator,
            "devices": self._devices,
            "num_nodes": self.nodes,
            "precision": self.precision,
            "strategy": ShardedStrategy(self.size) if self.shards else ddp if self.size > 1 else "auto",
            "inference_mode": not self.shards,  # weights that it gathers would be of no use to training
        }


def _accelerator(asked: str) -> tuple[str, int]:
    """Lightning's name for the hardware, and its number of GPUs."""
    if asked in ("auto", "cuda", "gpu") and (gpus := torch.cuda.device_count()):
        return "cuda", gpus
    if asked in ("mps", "gpu") and torch.backends.mps.is_available():
        return "mps", 1
    if asked == "mps":
        raise InputError("No Apple GPU was found, which mps needs. Use --trainer.accelerator auto.")
    if asked in ("cuda", "gpu"):
        raise InputError("No GPU was found. Check the driver, or use --trainer.accelerator cpu.")
    return "cpu", 0


def exit_with_parent() -> None:
    """A process whose parent was killed would keep its locks, and NCCL would wait for half an hour."""

    def watch(parent: int) -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, args=(os.getppid(),), daemon=True).start()
