import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml

from mtg.runs.training import quiet_lightning
from tests.processes import LOOPBACK, free_port, launch
from tests.runs.many_processes import METHODS, observe_all
from tests.sequences import SEQUENCES
from tests.tiny import results_of, tiny_file, train


@pytest.fixture(scope="module")
def alone():
    with quiet_lightning():
        return observe_all(1)


@pytest.mark.parametrize("processes", [2, 3])
def test_processes_give_the_gradient_and_metrics_of_one(processes, alone):
    ranks = launch(processes, observe_all, processes)
    assert sum(rank["som"]["steps without a label"] for rank in ranks) > 0
    for rank in ranks:
        for method in METHODS:
            seen, expected = rank[method], alone[method]
            torch.testing.assert_close(seen["gradients"], expected["gradients"], atol=1e-5, rtol=0)
            assert torch.equal(seen["val"], expected["val"])
            assert seen["groups"] == expected["groups"]
            for task, figures in expected["test"].items():
                margin = seen["test"][task].pop("margin")
                assert margin == (figures["margin"] and pytest.approx(figures["margin"], rel=1e-9))
                assert seen["test"][task] == pytest.approx(
                    {k: v for k, v in figures.items() if k != "margin"}, rel=1e-12
                )
        moving = rank["famo in motion"]["gradients"]
        torch.testing.assert_close(moving, alone["famo in motion"]["gradients"], atol=1e-4, rtol=0)
        assert (rank["no all-reduce"]["gradients"] - alone["paper"]["gradients"]).abs().max() > 1e-2


@pytest.mark.slow
def test_a_run_on_two_processes_survives_a_kill_and_a_stop(tmp_path):
    plain = {"backbone": "tests.tiny.Plain", "trainer": {"max_epochs": 6}}
    command = [
        sys.executable,
        "-m",
        "mtg",
        "fit",
        "--config",
        tiny_file(tmp_path),
        "--out",
        "run",
        "--resume",
    ]
    command += ["--backbone", plain["backbone"], "--trainer.max_epochs", "6", "--trainer.devices", "2"]
    command += ["--trainer.callbacks", '[{"class_path": "tests.tiny.Interrupt"}]']

    def run(interrupt):
        # Returns only when every process has closed its output, so none is left behind.
        environment = {**LOOPBACK, "INTERRUPT": interrupt}
        return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)

    killed = run("15 1 SIGKILL")
    assert killed.returncode != 0
    assert "Traceback" not in killed.stderr
    stopped = run("33 1 SIGTERM")
    assert stopped.stderr.count("stopped and saved") == 1
    assert torch.load("run/checkpoints/last.ckpt")["global_step"] == 40
    ended = run("0 0 -")
    assert ended.returncode == 0
    assert ended.stdout.count("Mean test loss") == 1
    assert Path("run/report.html").exists()
    two, one = results_of("run"), train("alone", plain)
    assert two["test"] == pytest.approx(one["test"], rel=1e-3)


@pytest.mark.slow
def test_sigterm_to_two_processes_with_workers_saves_and_resumes_on_one_and_on_three(tmp_path):
    """Its inputs are dicts of varying length."""
    Path("config.yaml").write_text(yaml.safe_dump(SEQUENCES))

    def torchrun(processes, out, interrupt="0 0 -"):
        launcher = ["torch.distributed.run", f"--nproc-per-node={processes}", f"--master-port={free_port()}"]
        command = [
            "-m",
            "mtg",
            "fit",
            "--config",
            "config.yaml",
            "--data.num_workers=1",
            "--out",
            out,
            "--resume",
        ]
        environment = {**LOOPBACK, "INTERRUPT": interrupt}
        return subprocess.run(
            [sys.executable, "-m", *launcher, *command],
            env=environment,
            capture_output=True,
            text=True,
            timeout=300,
        )

    stopped = torchrun(2, "one", "15 all SIGTERM")
    assert "stopped and saved" in stopped.stderr
    assert "DataLoader worker" not in stopped.stderr
    assert torch.load("one/checkpoints/last.ckpt")["global_step"] == 20
    shutil.copytree("one", "three")

    ended = torchrun(3, "three")
    assert ended.returncode == 0, ended.stderr
    assert ended.stderr.count("random draws differ") == 1
    whole = train("whole", SEQUENCES)
    for resumed in (results_of("three"), train("one", SEQUENCES, resume=True)):
        assert len(resumed["history"]) == 5
        assert resumed["test"] == pytest.approx(whole["test"], rel=0.02)
