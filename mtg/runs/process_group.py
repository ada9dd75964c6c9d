"""The processes of a run: how many there are, starting them, and acting as one."""

import logging
import os
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from lightning_fabric import Fabric
from pytorch_lightning.strategies import DDPStrategy

from mtg.config.schema import TrainerSettings
from mtg.errors import InputError
from mtg.runs.hardware import has_bfloat16
from mtg.runs.launcher import environment_plugins, launched_shape
from mtg.training.distributed import gathered

Result = TypeVar("Result")


class ProcessGroup:
    """Knows this process's place before any other is started."""

    def __init__(self, settings: TrainerSettings) -> None:
        gpus = 0 if settings.accelerator == "cpu" else torch.cuda.device_count()
        per_node, nodes = launched_shape()
        self.accelerator = "cuda" if gpus else "cpu"
        self.devices = max(gpus, 1) if settings.devices == -1 else settings.devices or per_node or 1
        self.nodes = settings.num_nodes or nodes or 1
        self.size = self.devices * self.nodes
        if settings.accelerator in ("cuda", "gpu") and not gpus:
            raise InputError("No GPU was found. Check the driver, or use --trainer.accelerator cpu.")
        if 0 < gpus < self.devices:
            raise InputError(f"trainer.devices is {self.devices}, and this node has {gpus} GPUs. Lower it.")
        if settings.sync_batchnorm and not gpus:
            raise InputError(
                "torch has synchronised batch norm only on GPUs. Use --trainer.sync_batchnorm false."
            )
        if settings.precision == "16-mixed" and not gpus:
            raise InputError("float16 needs a GPU. Use --trainer.precision auto.")
        if per_node and (per_node, nodes) != (self.devices, self.nodes):
            raise InputError(
                f"The launcher started {per_node} processes on each of {nodes} nodes, and the config asks for "
                f"{self.devices} on {self.nodes}. Make trainer.devices and trainer.num_nodes match, or unset them."
            )
        if self.nodes > 1 and "MASTER_ADDR" not in os.environ and not per_node:
            raise InputError(
                f"trainer.num_nodes is {self.nodes}. Start mtg on each node with torchrun or srun."
            )
        strategy = "ddp" if self.size > 1 else "auto"
        self._fabric = Fabric(
            accelerator=self.accelerator,
            strategy=strategy,
            devices=self.devices,
            num_nodes=self.nodes,
            plugins=environment_plugins(),
        )
        self.precision: Any = settings.precision
        if settings.precision == "auto":
            self.precision = "bf16-mixed" if has_bfloat16(self.device) else "32-true"

    @property
    def is_rank_zero(self) -> bool:
        return self._fabric.is_global_zero

    @property
    def device(self) -> torch.device:
        return self._fabric.device

    def start(self) -> None:
        """Start the other processes, unless a launcher has, and connect to them."""
        if self.size == 1 or torch.distributed.is_initialized():
            return
        if not self.is_rank_zero:
            logging.getLogger("mtg").setLevel(logging.ERROR)
            threading.Thread(target=_exit_with_parent, args=(os.getppid(),), daemon=True).start()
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

    def trainer_arguments(self) -> dict[str, Any]:
        # Every parameter is in every step's graph, so DDP needs no search for unused ones.
        ddp = DDPStrategy(forward_sync_buffers=False, gradient_as_bucket_view=True)
        return {
            "accelerator": self.accelerator,
            "devices": self.devices,
            "num_nodes": self.nodes,
            "precision": self.precision,
            "strategy": ddp if self.size > 1 else "auto",
        }


def _exit_with_parent(parent: int) -> None:
    """NCCL would wait half an hour for a first process that was killed."""
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)
