"""Finds out what started this process: torchrun, SLURM's srun, or neither."""

import os
import re
import signal
from typing import Any

from lightning_fabric.plugins.environments import LightningEnvironment, SLURMEnvironment

from mtg.errors import InputError

_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # SLURM numbers the batch script and salloc's shell from here


class SrunEnvironment(SLURMEnvironment):
    """Tells Lightning about the tasks of one srun, however the job asked for them.

    Lightning's own class insists on --ntasks-per-node, and its requeueing would write other checkpoints.
    """

    def __init__(self) -> None:
        self.auto_requeue = False
        self.requeue_signal = signal.SIGUSR1

    @property
    def main_address(self) -> str:
        nodes = os.environ.get("SLURM_STEP_NODELIST")  # a step may leave out the job's first node
        if nodes:
            os.environ.setdefault("MASTER_ADDR", self.resolve_root_node_address(nodes))
        return super().main_address

    def world_size(self) -> int:
        return _slurm_tasks()

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """Check nothing: `ProcessGroup` has compared these with the step's numbers, which may be below the job's."""


def launched_shape() -> tuple[int | None, int | None]:
    """Return the launcher's processes on each node, and its number of nodes. Without a launcher, both are None."""
    if _by_torchrun():
        per_node = int(os.environ["LOCAL_WORLD_SIZE"])
        return per_node, int(os.environ["WORLD_SIZE"]) // per_node
    if not _by_srun():
        return None, None
    tasks = _slurm_tasks()
    nodes = int(_slurm_variable("NUM_NODES", "NNODES") or 1)
    spread = _slurm_variable("TASKS_PER_NODE", "TASKS_PER_NODE")  # such as "4(x2)" or "3,1"
    distinct_counts = set(re.findall(r"(?:^|,)(\d+)", spread))
    if tasks % nodes != 0 or len(distinct_counts) > 1:
        raise InputError(
            f"SLURM spread {tasks} tasks unevenly over {nodes} nodes, and mtg needs as many on each. "
            "Ask for --nodes and --ntasks-per-node in place of --ntasks."
        )
    return tasks // nodes, nodes


def too_few_gpus(processes: int, gpus: int) -> InputError:
    """Build the error for a launcher that started more processes on this node than each of them sees GPUs."""
    if _by_torchrun():
        fix = "Lower --nproc-per-node."
    else:
        fix = (
            f"Each must see all of its node's GPUs, so ask SLURM for --gres=gpu:{processes} and "
            f"--ntasks-per-node={processes}, without --gpus-per-task or --gpu-bind."
        )
    return InputError(
        f"The launcher started {processes} processes on a node, and this one sees {gpus} GPUs. {fix}"
    )


def tasks_without_srun() -> int:
    """Count the tasks that a SLURM job has asked for, if they are several and nothing has started them, else 0."""
    asked = int(os.environ.get("SLURM_NTASKS", 1))
    is_job_script = "SLURM_STEP_ID" not in os.environ and "LOCAL_RANK" not in os.environ
    return asked if asked > 1 and is_job_script and not _by_srun() else 0


def environment_plugins() -> list[Any]:
    """Return the plugins that tell Lightning which processes a SLURM job has, or none where it needs no help.

    Inside a SLURM job, Lightning would wait for one process per task, whether or not srun started them.
    """
    if _by_torchrun() or "SLURM_NTASKS" not in os.environ:
        return []
    return [SrunEnvironment() if _by_srun() else LightningEnvironment()]


def _by_torchrun() -> bool:
    return "LOCAL_WORLD_SIZE" in os.environ


def _by_srun() -> bool:
    """Tell whether srun started this process as one of several tasks.

    A batch script has the job's variables too, but only srun starts a step. A shell is one process.
    """
    step = os.environ.get("SLURM_STEP_ID", os.environ.get("SLURM_STEPID", ""))
    is_shell = "SLURM_PTY_PORT" in os.environ or os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive")
    is_srun_step = step.isdecimal() and int(step) < _FIRST_SPECIAL_STEP
    return is_srun_step and not is_shell and _slurm_tasks() > 1


def _slurm_tasks() -> int:
    return int(_slurm_variable("NUM_TASKS", "NTASKS") or 1)


def _slurm_variable(step_name: str, job_name: str) -> str:
    """Read a variable of the SLURM step, or else its counterpart for the job. It is empty if neither is set."""
    return os.environ.get(f"SLURM_STEP_{step_name}", os.environ.get(f"SLURM_{job_name}", ""))
