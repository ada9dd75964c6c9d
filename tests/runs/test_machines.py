"""What the first run on someone else's machine or cluster meets."""

import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import pytest
import torch
from filelock import FileLock, SoftFileLock

import mtg
from mtg.config.trainer import TrainerSettings
from mtg.errors import InputError
from mtg.runs import process_group
from mtg.runs.process_group import ProcessGroup
from mtg.runs.training import quiet_lightning
from mtg.studies import slurm
from tests.tiny import CHILD_ENVIRONMENT, TINY, tiny_file, train


@pytest.fixture(autouse=True)
def _quiet():
    with quiet_lightning():
        yield


@pytest.fixture
def old_driver():
    """NVML lists a GPU, and CUDA cannot start."""
    error = RuntimeError("The NVIDIA driver on your system is too old (found version 11040).")
    with ExitStack() as held:
        held.enter_context(mock.patch("torch.cuda.device_count", return_value=1))
        held.enter_context(mock.patch("torch.cuda.is_available", return_value=True))
        yield held.enter_context(mock.patch("torch.cuda._lazy_init", side_effect=error))


def test_a_run_on_the_cpu_never_starts_cuda(old_driver):
    assert mtg.fit(TINY).results["test"]["mean_loss"] > 0
    old_driver.assert_not_called()


def test_auto_warns_of_an_unusable_gpu_and_takes_the_cpu(old_driver, warned, cli):
    mtg.fit(TINY, trainer={"accelerator": "auto"})
    assert "driver on your system is too old" in warned()
    with pytest.raises(InputError, match="older CUDA"):
        mtg.fit(TINY, trainer={"accelerator": "cuda"})


def test_a_card_that_is_too_old_is_not_used(warned):
    with mock.patch.multiple(
        torch.cuda,
        device_count=lambda: 1,
        init=lambda: None,
        get_device_capability=lambda _: (6, 1),
        get_arch_list=lambda: ["sm_75", "sm_100"],
    ):
        assert ProcessGroup(TrainerSettings()).accelerator == "cpu"
    assert "compute capability is 6.1" in warned()


def test_the_wait_for_another_job_is_many_short_ones(monkeypatch):
    monkeypatch.setattr(process_group, "_SECONDS_OF_A_WAIT", 0.01)
    other = FileLock("trial.lock", thread_local=False)
    other.acquire()
    processes = ProcessGroup(TrainerSettings())
    meetings = []

    def meet(outcome):
        meetings.append(outcome)
        if len(meetings) == 3:
            other.release()
        return [outcome]

    with mock.patch.object(process_group, "gathered", meet), processes.holding(Path("trial.lock")):
        assert meetings == [False, False, False, True]


def test_without_flock_a_stale_lock_is_named(monkeypatch):
    monkeypatch.setattr("mtg.runs.folder.FileLock", SoftFileLock)
    Path("run").mkdir()
    Path("run/.lock").write_text("")
    with pytest.raises(InputError, match=r"lock file run/\.lock"):
        train("run")


def test_a_repeated_study_draws_a_page_that_a_stop_left_out():
    mtg.compare(TINY, methods="mtl", seeds=[0], out="study")
    page = Path("study/mtl-k1-seed0/report.html")
    page.unlink()
    mtg.compare(TINY, methods="mtl", seeds=[0], out="study")
    assert page.exists()


@pytest.mark.slow
def test_two_commands_share_one_study():
    command = [
        sys.executable,
        "-m",
        "mtg",
        "compare",
        "--config",
        tiny_file("."),
        "--methods",
        "mtl,stch-set",
        "--out",
        "study",
    ]
    both = [subprocess.Popen(command, env=CHILD_ENVIRONMENT, stdout=subprocess.DEVNULL) for _ in range(2)]
    assert [one.wait() for one in both] == [0, 0]
    assert (len(list(Path("study").glob("*/results.json"))), list(Path("study").glob("*/error.txt"))) == (
        6,
        [],
    )


@pytest.mark.slow
def test_a_worker_whose_study_died_while_it_started_exits():
    gone = subprocess.Popen([sys.executable, "-c", "pass"])
    gone.wait()
    code = f"import time; from mtg.studies.workers import _set_up; _set_up(None, {gone.pid}); time.sleep(60)"
    assert subprocess.run([sys.executable, "-c", code], env=CHILD_ENVIRONMENT).returncode == 1


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs forkserver and SIGUSR2")
def test_loader_workers_under_forkserver_outlast_slurms_warning_and_exit():
    Path("script.py").write_text("""
import multiprocessing, os, signal
from tests.tiny import Mixed

if __name__ == "__main__":
    multiprocessing.set_start_method("forkserver")
    loader = Mixed(num_workers=1).train_dataloader()
    first = len(list(loader))
    os.kill(multiprocessing.active_children()[0].pid, signal.SIGUSR2)
    assert len(list(loader)) == first
""")
    assert subprocess.run([sys.executable, "script.py"], env=CHILD_ENVIRONMENT, timeout=240).returncode == 0


def test_squeue_is_asked_of_the_chosen_cluster():
    with mock.patch(
        "subprocess.run", return_value=mock.Mock(returncode=0, stdout="CLUSTER: far\n7_0\n")
    ) as run:
        assert "7_0" in slurm._queued("far")
    assert "--clusters=far" in run.call_args.args[0]
