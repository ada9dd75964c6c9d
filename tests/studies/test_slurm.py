"""Against a real SLURM on this machine. No test speaks to a cluster that the machine may belong to."""

import json
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import pytest
import torch
from pytorch_lightning import Callback

from tests.processes import LOOPBACK, free_port
from tests.tiny import results_of, tiny_file, train

SERVER = Path(__file__).parents[1] / "local_slurm.sh"


@pytest.fixture
def slurm(monkeypatch):
    if not all(map(shutil.which, ("slurmctld", "slurmd", "munged", "sbatch"))) or os.geteuid():
        pytest.skip("needs root, and Debian's slurmctld, slurmd, slurm-client and munge")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:  # short, for a socket's path
        variables = {"SLURM_CONF": f"{folder}/slurm.conf", "PORTS": f"{free_port()},{free_port()}"}
        for name, value in (LOOPBACK | variables).items():
            monkeypatch.setenv(name, value)
        try:
            if (started := subprocess.run(["bash", SERVER, "start", folder], capture_output=True)).returncode:
                (pytest.fail if "CI" in os.environ else pytest.skip)(f"SLURM cannot start: {started.stderr}")
            yield
        finally:
            subprocess.run(["scancel", "--quiet", "--partition=all"], capture_output=True, timeout=60)
            subprocess.run(["bash", SERVER, "stop", folder])


class RunsOutOfTime(Callback):
    """Has SLURM send the warning that comes before the time limit, in one job's first attempt.

    That is the array's last element, whose SLURM_JOB_ID is that of the whole array.
    """

    def on_train_batch_end(self, trainer, *_):
        is_first = os.environ.get("SLURM_ARRAY_TASK_ID") == "1" and "SLURM_RESTART_COUNT" not in os.environ
        if is_first and trainer.global_step == 15:
            subprocess.run(["scancel", "--signal=USR2", f"{os.environ['SLURM_ARRAY_JOB_ID']}_1"], check=True)
            while not trainer.checkpoint_callback._signal:
                time.sleep(0.1)

    def on_train_start(self, trainer, _):
        if "SLURM_RESTART_COUNT" in os.environ:
            Path(f"resumed-{os.environ['SLURM_ARRAY_TASK_ID']}").write_text(str(trainer.global_step))


def wait_for_the_queue():
    for _ in range(400):
        queue = subprocess.check_output(
            ["squeue", "--noheader", "--array", "--format=%i %r"], text=True
        ).splitlines()
        if not queue:
            return
        for job in (line.split()[0] for line in queue if line.endswith("BeginTime")):
            subprocess.run(["scontrol", "update", f"JobId={job}", "StartTime=now"])  # else two minutes
        time.sleep(0.5)
    pytest.fail(f"still queued: {queue}")


@pytest.mark.slow
@pytest.mark.usefixtures("slurm")
def test_a_study_with_a_requeued_job_gives_the_results_of_a_local_one(cli):
    study = ["compare", "--config", tiny_file("."), "--methods", "stch-set", "--out", "study"]
    study += [
        "--trainer.callbacks",
        f"{__name__}.RunsOutOfTime",
        "--slurm.time",
        "0:10:00",
        "--slurm.partition",
    ]
    status, _, error = cli(*study, "none", "--seeds", "0")
    assert (status, "SLURM refuses the jobs" in error, "invalid partition" in error.lower()) == (
        2,
        True,
        True,
    )

    assert cli(*study, "all", "--seeds", "0,1")[0] == 0
    submitted = Path("study/slurm/jobs.json").read_text()
    assert [number.partition("_")[2] for number in json.loads(submitted)["ids"].values()] == ["0", "1"]
    assert "queued or running: 2" in cli(*study, "all", "--seeds", "0,1")[2]
    wait_for_the_queue()
    assert {path.name: path.read_text() for path in Path().glob("resumed-*")} == {"resumed-1": "15"}
    assert len(Path("study/comparison.csv").read_text().splitlines()) == 3
    torch.set_num_threads(1)
    for seed in (0, 1):
        assert results_of(f"study/stch-set-k2-seed{seed}") == train(f"local-{seed}", seed=seed)
    assert cli(*study, "all", "--seeds", "0,1")[0] == 0
    assert Path("study/slurm/jobs.json").read_text() == submitted


@pytest.mark.slow
@pytest.mark.usefixtures("slurm")
def test_sbatchs_variables_hold_and_a_long_study_is_several_arrays(cli, monkeypatch):
    study = [
        "compare",
        "--config",
        tiny_file("."),
        "--methods",
        "mtl",
        "--out",
        "study",
        "--slurm.time",
        "10",
    ]
    monkeypatch.setenv("SBATCH_PARTITION", "none")
    assert "invalid partition" in cli(*study)[2].lower()
    monkeypatch.setenv("SBATCH_PARTITION", "all")
    monkeypatch.setattr("mtg.studies.slurm._LONGEST_ARRAY", 2)
    assert cli(*study, "--slurm.hold", "true")[0] == 0
    ids = json.loads(Path("study/slurm/jobs.json").read_text())["ids"].values()
    assert (len(ids), len({number.partition("_")[0] for number in ids})) == (3, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--slurm.time 60", "needs --out"),
        ("--out study --slurm.partition gpu", "--slurm.time 240"),
        ("--out study --slurm.time 4:00", "5 minutes or more"),
        ("--out study --slurm.time 1-0 --slurm.gpus many", "such as 1 or a100:4"),
        ("--out study --slurm.time 60 --slurm.gpus 4 --trainer.devices 2", "Unset trainer.devices"),
        ("--out study --slurm.time 60 --slurm.gpus-per-task 1", "Give --slurm.gpus"),
        ("--out study --slurm.time 60", "has no sbatch"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(arguments, message, cli, monkeypatch):
    monkeypatch.setenv("PATH", "")
    status, _, error = cli("compare", "--config", tiny_file("."), *arguments.split())
    assert (status, message in error, Path("study").exists()) == (2, True, False)
