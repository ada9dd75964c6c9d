"""SLURM is simulated by the variables that it sets."""

import os
import subprocess
from pathlib import Path

import pytest
import torch
from pytorch_lightning import Trainer

from mtg.config.trainer import TrainerSettings
from mtg.errors import InputError
from mtg.runs.launcher import environment_plugins, launched_shape
from mtg.runs.process_group import ProcessGroup
from mtg.runs.training import quiet_lightning
from tests.tiny import train

SCRIPT = Path(__file__).parents[2] / "scripts/slurm.sbatch"
# What `sbatch -n 4` gives the batch script, and each task of an srun in it.
JOB = {
    "JOB_NAME": "job",
    "JOB_ID": "7",
    "NTASKS": "4",
    "NNODES": "1",
    "PROCID": "0",
    "LOCALID": "0",
    "NODEID": "0",
}
STEP = {**JOB, "STEP_ID": "0", "STEP_NUM_TASKS": "4", "STEP_NUM_NODES": "1", "STEP_TASKS_PER_NODE": "4"}
TWO_NODES = {**STEP, "NNODES": "2", "STEP_NUM_NODES": "2", "STEP_TASKS_PER_NODE": "2(x2)"}


@pytest.fixture
def slurm(monkeypatch):
    def enter(variables):
        for name, value in variables.items():
            monkeypatch.setenv(f"SLURM_{name}", value)

    monkeypatch.setattr(os, "environ", dict(os.environ))
    for package in ("lightning_fabric", "pytorch_lightning"):  # Lightning notes the rank in a global
        monkeypatch.setattr(f"{package}.utilities.rank_zero.rank_zero_only.rank", 0)
    with quiet_lightning():
        yield enter


@pytest.mark.parametrize(
    ("variables", "shape", "waits_for_others"),
    [
        ({}, (None, None), []),
        (TWO_NODES, (2, 2), [True]),
        ({**STEP, "STEP_NUM_TASKS": "2", "STEP_TASKS_PER_NODE": "2"}, (2, 1), [True]),
        ({**STEP, "STEP_NUM_TASKS": "1"}, (None, None), [False]),
        ({**JOB, "NTASKS_PER_NODE": "4"}, (None, None), [False]),
        ({**STEP, "STEP_ID": "4294967290"}, (None, None), [False]),
        ({**STEP, "PTY_PORT": "1"}, (None, None), [False]),
    ],
)
def test_the_launcher_is_recognised(variables, shape, waits_for_others, slurm):
    slurm(variables)
    assert launched_shape() == shape
    assert [plugin.creates_processes_externally for plugin in environment_plugins()] == waits_for_others


def test_torchrun_within_a_job_decides(slurm):
    slurm(TWO_NODES)
    os.environ.update(LOCAL_WORLD_SIZE="3", WORLD_SIZE="24")
    assert (launched_shape(), environment_plugins()) == ((3, 8), [])


def test_a_batch_script_without_srun_runs_alone_and_says_so(slurm, caplog):
    slurm({**JOB, "NTASKS_PER_NODE": "4"})
    assert ProcessGroup(TrainerSettings(accelerator="cpu")).size == 1
    assert "Put srun before the command" in caplog.text


def test_a_job_may_ask_for_a_number_of_tasks(slurm):
    slurm({**STEP, "PROCID": "3", "LOCALID": "3"})
    processes = ProcessGroup(TrainerSettings(accelerator="cpu", devices=-1))
    trainer = Trainer(**processes.trainer_arguments(), plugins=environment_plugins(), logger=False)
    assert (processes.size, processes.is_rank_zero) == (4, False)
    assert (trainer.world_size, trainer.global_rank) == (4, 3)


def test_a_run_trains_in_sruns_environment(slurm, monkeypatch):
    slurm({**STEP, "STEP_NUM_TASKS": "1", "STEP_TASKS_PER_NODE": "1"})
    monkeypatch.setattr("mtg.runs.launcher._by_srun", lambda: True)
    assert len(train("run", method="mtl", trainer={"max_steps": 1})["history"]) == 1


def test_uneven_nodes_are_refused(slurm):
    slurm({**TWO_NODES, "STEP_TASKS_PER_NODE": "3,1"})
    with pytest.raises(InputError, match="--ntasks-per-node in place of --ntasks"):
        launched_shape()


@pytest.mark.parametrize("devices", [None, -1, 1, 4])
def test_one_gpu_a_task_gets_the_same_advice_whatever_the_config(devices, slurm, monkeypatch):
    slurm({**STEP, "NTASKS_PER_NODE": "4", "GPUS_PER_TASK": "1"})
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr("mtg.devices.cuda_fault", lambda: None)
    with pytest.raises(InputError, match=r"--gres=gpu:4 .* without --gpus-per-task"):
        ProcessGroup(TrainerSettings(devices=devices))


@pytest.mark.parametrize(
    ("srun", "status", "asked"),
    [
        ("exit 143", 143, "requeue 7\n"),
        ("exit 0", 0, ""),
        ("exit 2", 2, ""),
        ("kill -TERM $PPID; exit 143", 143, ""),  # scancel
    ],
)
def test_the_batch_script_requeues_a_job_that_ran_out_of_time(srun, status, asked, tmp_path):
    for name, body in {"srun": srun, "scontrol": 'echo "$@"'}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
    job = subprocess.run(["bash", SCRIPT, "data", "out"], env=environment, capture_output=True, text=True)
    assert (job.returncode, job.stdout) == (status, asked)
