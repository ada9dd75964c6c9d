"""The processes of a run: how many there are, starting them, and acting as one."""

import logging
import os
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from inspect import signature
from pathlib import Path
from typing import Any, TypeVar, cast

import torch
from filelock import FileLock, Timeout
from lightning_fabric import Fabric
from pytorch_lightning.strategies import DDPStrategy, Strategy
from torch.distributed.device_mesh import init_device_mesh
from torch.nn.parallel import DistributedDataParallel

from mtg.config.trainer import TrainerSettings
from mtg.devices import cuda_fault, usable_gpus
from mtg.errors import InputError
from mtg.models import ModelSet
from mtg.models.sharding import shard
from mtg.runs.hardware import has_bfloat16
from mtg.runs.launcher import environment_plugins, launched_shape, tasks_without_srun, too_few_gpus
from mtg.runs.sharded import ShardedStrategy
from mtg.training.distributed import gathered

log = logging.getLogger(__name__)
Result = TypeVar("Result")

_SECONDS_OF_A_WAIT = 5
_SYNC_BUFFERS = (  # torch has renamed it
    "forward_sync_buffers"
    if "forward_sync_buffers" in signature(DistributedDataParallel).parameters
    else "broadcast_buffers"
)
_LOST_CONNECTION = re.compile("by peer|Broken pipe|remote process exited")


class ProcessGroup:
    """The processes that train one run, with their hardware and precision.

    It checks the settings against the machine and the launcher, and knows this process's rank, before any other
    process is started.

    Attributes:
        accelerator: Lightning's name for the hardware.
        devices: The number of processes on each node.
        nodes: The number of nodes.
        size: The number of processes in all.
        shards: Whether the weights are sharded over the processes.
        precision: Lightning's name for the precision, with "auto" resolved.
    """

    def __init__(self, settings: TrainerSettings) -> None:
        self.accelerator, gpus = _accelerator(settings.accelerator)
        per_node, nodes = launched_shape()
        chosen_gpus = settings.devices if isinstance(settings.devices, list) else None
        if settings.devices in ("auto", -1):
            self.devices = per_node or max(gpus, 1)
        elif chosen_gpus:
            self.devices = len(chosen_gpus)
        else:
            self.devices = cast(int, settings.devices or per_node or 1)
        self.nodes = settings.num_nodes or nodes or 1
        self.size = self.devices * self.nodes
        self._devices = chosen_gpus if chosen_gpus and gpus else self.devices
        self._finds_unused = settings.strategy == "ddp_find_unused_parameters_true"
        self.shards = settings.strategy == "sharded" and self.size > 1
        self._check_hardware(settings, gpus, per_node, chosen_gpus)
        self._check_launcher(per_node, nodes)
        self._fabric = Fabric(
            accelerator=self.accelerator,
            strategy="ddp" if self.size > 1 else "auto",
            devices=self._devices,
            num_nodes=self.nodes,
            plugins=environment_plugins(),
        )
        self.precision: Any = settings.precision
        if settings.precision == "auto":
            is_fast = self.accelerator != "mps" and has_bfloat16(self.device)
            self.precision = "bf16-mixed" if is_fast else "32-true"

    def _check_hardware(
        self, settings: TrainerSettings, gpus: int, per_node: int | None, chosen_gpus: list[int] | None
    ) -> None:
        """Refuse settings that this node's devices cannot run, and warn of those that have no effect on them."""
        if settings.strategy == "sharded" and not self.shards:
            log.warning("One device holds all the weights. To shard them, give --trainer.devices.")
        if per_node and 0 < gpus < per_node:
            raise too_few_gpus(per_node, gpus)
        needed_gpus = max(chosen_gpus) + 1 if chosen_gpus else self.devices
        if 0 < gpus < needed_gpus:
            raise InputError(
                f"trainer.devices is {settings.devices}, and this node has {gpus} GPUs. Lower it."
            )
        if chosen_gpus and not gpus:
            log.warning("trainer.devices lists GPUs, and this run has none: it takes a CPU process for each.")
        if settings.sync_batchnorm and self.accelerator != "cuda":
            raise InputError(
                "torch has synchronised batch norm only on GPUs with CUDA. Use --trainer.sync_batchnorm false."
            )
        if settings.precision == "16-mixed" and not gpus:
            raise InputError("float16 needs a GPU. Use --trainer.precision auto.")

    def _check_launcher(self, per_node: int | None, nodes: int | None) -> None:
        """Refuse settings that disagree with what a launcher has started, and warn of idle SLURM tasks."""
        if per_node and (per_node, nodes) != (self.devices, self.nodes):
            raise InputError(
                f"The launcher started {per_node} processes on each of {nodes} nodes, and the config asks for "
                f"{self.devices} on {self.nodes}. Make trainer.devices and trainer.num_nodes match, or unset them."
            )
        if self.nodes > 1 and not per_node and ("MASTER_ADDR" not in os.environ or tasks_without_srun()):
            raise InputError(
                f"trainer.num_nodes is {self.nodes}. Start mtg on each node with torchrun or srun."
            )
        tasks = tasks_without_srun()
        if tasks and tasks != self.size:
            log.warning(
                "This SLURM job has %d tasks, and mtg runs %d. Put srun before the command to use them all.",
                tasks,
                self.size,
            )

    @property
    def is_rank_zero(self) -> bool:
        """Whether this is the first of the run's processes."""
        return self._fabric.is_global_zero

    @property
    def device(self) -> torch.device:
        """The device that this process trains on."""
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
        """Turn the error of a broken connection to another process into an `InputError` that says what to do."""
        try:
            yield
        except RuntimeError as error:
            if not (self.size > 1 and _LOST_CONNECTION.search(str(error))):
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

    @contextmanager
    def holding(self, path: Path) -> Iterator[None]:
        """Wait for a lock file, however long, and hold it.

        The first process asks for it a little at a time, since the others would time out in one long wait for it.
        """
        lock = FileLock(path)

        def is_acquired() -> bool:
            path.parent.mkdir(parents=True, exist_ok=True)
            with suppress(Timeout):
                lock.acquire(timeout=_SECONDS_OF_A_WAIT)
            return lock.is_locked

        waits = 0
        while not self.on_rank_zero(is_acquired):
            waits += 1
            if waits == 1:
                log.info("Waiting for another job, which holds %s", path)
        try:
            yield
        finally:
            lock.release()

    def place(self, models: ModelSet) -> None:
        """Move models that no Trainer has placed to this process's device, and shard them if the run is sharded."""
        if self.shards:
            shard(models, init_device_mesh(self.device.type, (self.size,)))
        models.to(self.device)

    def trainer_arguments(self, may_skip_weights: bool = False) -> dict[str, Any]:
        """Return the arguments of Lightning's Trainer that choose the hardware, precision and strategy.

        `may_skip_weights` says that a step may leave some weights unused, as a user's own module does.
        """
        return {
            "accelerator": self.accelerator,
            "devices": self._devices,
            "num_nodes": self.nodes,
            "precision": self.precision,
            "strategy": self._strategy(self._finds_unused or may_skip_weights),
            "inference_mode": not self.shards,  # weights that it gathers would be of no use to training
        }

    def _strategy(self, finds_unused: bool) -> Strategy | str:
        if self.shards:
            return ShardedStrategy(self.size)
        if self.size > 1:
            # Every parameter of mtg's own models is in every step's graph, so DDP needs no search for unused ones.
            buffers: dict[str, Any] = {_SYNC_BUFFERS: False}
            return DDPStrategy(gradient_as_bucket_view=True, find_unused_parameters=finds_unused, **buffers)
        return "auto"


def _accelerator(asked: str) -> tuple[str, int]:
    """Resolve `trainer.accelerator` to Lightning's name for the hardware, and its number of GPUs."""
    if asked in ("auto", "cuda", "gpu"):
        fault = cuda_fault() if asked != "auto" and torch.cuda.device_count() else None
        if fault:
            raise InputError(f"{fault} Or use --trainer.accelerator cpu.")
        gpus = usable_gpus()
        if gpus:
            return "cuda", gpus
    if asked in ("mps", "gpu") and torch.backends.mps.is_available():
        return "mps", 1
    if asked == "mps":
        raise InputError("No Apple GPU was found, which mps needs. Use --trainer.accelerator auto.")
    if asked in ("cuda", "gpu"):
        raise InputError("No GPU was found. Check the driver, or use --trainer.accelerator cpu.")
    return "cpu", 0


def exit_with_parent(parent: int | None = None) -> None:
    """Start a thread that ends this process once its parent has ended.

    A process whose parent was killed would keep its locks, and NCCL would wait for half an hour. The parent
    says its own number if it may be gone before this call.
    """

    def watch(parent: int) -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, args=(parent or os.getppid(),), daemon=True).start()
