from pathlib import Path

import pytest
import torch
from filelock import FileLock

from mtg.errors import InputError, Stopped
from tests.tiny import suited_to, train

INTERRUPTIBLE = {"trainer": {"callbacks": [{"class_path": "tests.tiny.Interrupt"}]}}
PLATEAU = {"optimizer": {"schedule": "plateau", "patience": 0, "lr": 0.5}, "trainer": {"max_epochs": 6}}


def stop_at(step, monkeypatch, *layers, name="SIGTERM"):
    with monkeypatch.context() as patch:
        patch.setenv("INTERRUPT", f"{step} 0 {name}")
        with pytest.raises(Stopped):
            train("run", INTERRUPTIBLE, *layers, resume=True)


@pytest.mark.parametrize(
    ("layer", "steps"),
    [
        ({}, [1, 4, 6, 9, 10, 11, 20, 30]),  # an epoch has 10 steps, and the probe takes steps 1 to 6
        (PLATEAU, [15, 20, 33, 47]),
        ({"trainer": {"accumulate_grad_batches": 3}}, [2, 4, 7]),
        ({"trainer": {"limit_train_batches": 4}}, [3, 4, 6]),
        ({"method": "tag"}, [13, 25]),
        ({"method": "dmtg"}, [30, 7]),  # at the end of the search, then within the final training
        *((suited_to(method), [7, 13]) for method in ("uncertainty", "famo", "mmoe", "embedding")),
        ({"method": "pcgrad", "method_args": {"every": 2}}, [7, 13]),
    ],
)
def test_a_stopped_run_ends_with_the_same_figures(layer, steps, monkeypatch):
    for number, step in enumerate(steps):
        stop_at(step, monkeypatch, layer, name=("SIGTERM", "SIGINT")[number % 2])
    assert train("run", INTERRUPTIBLE, layer, resume=True) == train("whole", layer)
    assert len({Path(run, "held_out.safetensors").read_bytes() for run in ("run", "whole")}) == 1


def test_the_plateau_rule_halves_the_rate():
    train("run", PLATEAU)
    rate = torch.load("run/checkpoints/last.ckpt", weights_only=True)["optimizer_states"][0]["param_groups"][
        0
    ]["lr"]
    assert rate in [0.5 / 2**halvings for halvings in range(1, 6)]


@pytest.mark.parametrize(
    "damage", [lambda b: b[:500], lambda b: b"", lambda b: b[:900] + b"x" * 2000 + b[2900:]]
)
def test_a_damaged_checkpoint_costs_only_the_work_since_the_one_before(damage, monkeypatch, caplog):
    stop_at(14, monkeypatch)
    last = Path("run/checkpoints/last.ckpt")
    last.write_bytes(damage(last.read_bytes()))
    monkeypatch.setenv("INTERRUPT", "5 0 SIGTERM")  # a run that started over would stop again
    resumed = train("run", INTERRUPTIBLE, resume=True)
    assert "last.ckpt is damaged" in caplog.text
    assert resumed == train("whole")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_keeps_the_last_checkpoint(monkeypatch):
    stop_at(14, monkeypatch)
    before = Path("run/checkpoints/last.ckpt").read_bytes()

    def on_a_full_disk(path, mode="r", *rest, opened=Path.open, **named):
        return opened(
            Path("/dev/full") if ".ckpt" in path.name and mode == "wb" else path, mode, *rest, **named
        )

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", on_a_full_disk)
        with pytest.raises(OSError, match="No space"):
            train("run", INTERRUPTIBLE, resume=True)
    assert Path("run/checkpoints/last.ckpt").read_bytes() == before
    assert train("run", INTERRUPTIBLE, resume=True) == train("whole")


def test_other_settings_or_data_are_named(monkeypatch):
    stop_at(4, monkeypatch)
    with pytest.raises(InputError, match=r"optimizer.lr was 0.02 and is now 0.5"):
        train("run", INTERRUPTIBLE, resume=True, optimizer={"lr": 0.5})
    monkeypatch.setattr("mtg.data.labels.LabelMatrix.checksum", lambda labels: 1)
    with pytest.raises(InputError, match="data has changed since the checkpoint, in its labels"):
        train("run", INTERRUPTIBLE, resume=True)


def test_two_runs_cannot_share_a_folder():
    Path("run").mkdir()
    with FileLock("run/.lock"), pytest.raises(InputError, match="Another run is writing"):
        train("run", resume=True)


def test_a_nan_names_its_task_and_keeps_the_last_good_checkpoint():
    with pytest.raises(InputError, match="The loss of size turned NaN"):
        train("run", loss={"class_path": "tests.tiny.BreaksLater", "calls": 24})
    checkpoint = torch.load("run/checkpoints/last.ckpt", weights_only=True)
    assert checkpoint["global_step"] == 10
    assert all(value.isfinite().all() for value in checkpoint["state_dict"].values())
