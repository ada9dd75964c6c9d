"""What started this process: torchrun, SLURM's srun, or neither."""

import os
import re
import signal
from typing import Any

from lightning_fabric.plugins.environments import LightningEnvironment, SLURMEnvironment

from mtg.errors import InputError

_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # SLURM numbers the batch script and salloc's shell from here


class SrunEnvironment(SLURMEnvironment):
    """The tasks of one srun, however the job asked for them.

    Lightning's own class insists on --ntasks-per-node, and its requeueing would write other checkpoints.
    """

    def __init__(self) -> None:
        self.auto_requeue, self.requeue_signal = False, signal.SIGUSR1

    @property
    def main_address(self) -> str:
        if nodes := os.environ.get("SLURM_STEP_NODELIST"):  # a step may leave out the job's first node
            os.environ.setdefault("MASTER_ADDR", self.resolve_root_node_address(nodes))
        return super().main_address

    def world_size(self) -> int:
        return _slurm_tasks()

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """`ProcessGroup` has compared them with the step's numbers, which may be below the job's."""


def launched_shape() -> tuple[int | None, int | None]:
    """Processes on each node, and nodes, if a launcher has chosen them."""
    if _by_torchrun():
        per_node = int(os.environ["LOCAL_WORLD_SIZE"])
        return per_node, int(os.environ["WORLD_SIZE"]) // per_node
    if not _by_srun():
        return None, None
    tasks, nodes = _slurm_tasks(), int(_of_step("NUM_NODES", "NNODES") or 1)
    spread = _of_step("TASKS_PER_NODE", "TASKS_PER_NODE")  # such as "4(x2)" or "3,1"
    if tasks % nodes or len(set(re.findall(r"(?:^|,)(\d+)", spread))) > 1:
        raise InputError(
            f"SLURM spread {tasks} tasks unevenly over {nodes} nodes, and mtg needs as many on each. "
            "Ask for --nodes and --ntasks-per-node in place of --ntasks."
        )
    return tasks // nodes, nodes


def too_few_gpus(processes: int, gpus: int) -> InputError:
    """The error for a launcher that started more processes on this node than each of them sees GPUs."""
    fix = (
        "Lower --nproc-per-node."
        if _by_torchrun()
        else f"Each must see all of its node's GPUs, so ask SLURM for --gres=gpu:{processes} and "
        f"--ntasks-per-node={processes}, without --gpus-per-task or --gpu-bind."
    )
    return InputError(
        f"The launcher started {processes} processes on a node, and this one sees {gpus} GPUs. {fix}"
    )


def tasks_without_srun() -> int:
    """How many tasks a SLURM job has asked for, if they are several and nothing has started them."""
    asked = int(os.environ.get("SLURM_NTASKS", 1))
    is_job_script = "SLURM_STEP_ID" not in os.environ and "LOCAL_RANK" not in os.environ
    return asked if asked > 1 and is_job_script and not _by_srun() else 0


def environment_plugins() -> list[Any]:
    """Inside a SLURM job, Lightning would wait for one process per task, whether or not srun started them."""
    if _by_torchrun() or "SLURM_NTASKS" not in os.environ:
        return []
    return [SrunEnvironment() if _by_srun() else LightningEnvironment()]


def _by_torchrun() -> bool:
    return "LOCAL_WORLD_SIZE" in os.environ


def _by_srun() -> bool:
    """A batch script has the job's variables too, but only srun starts a step. A shell is one process."""
    step = os.environ.get("SLURM_STEP_ID", os.environ.get("SLURM_STEPID", ""))
    is_shell = "SLURM_PTY_PORT" in os.environ or os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive")
    return step.isdecimal() and int(step) < _FIRST_SPECIAL_STEP and not is_shell and _slurm_tasks() > 1


def _slurm_tasks() -> int:
    return int(_of_step("NUM_TASKS", "NTASKS") or 1)


def _of_step(name: str, of_job: str) -> str:
    return os.environ.get(f"SLURM_STEP_{name}", os.environ.get(f"SLURM_{of_job}", ""))
