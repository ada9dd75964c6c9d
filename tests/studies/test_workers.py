import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import torch
from pytorch_lightning import Callback

import mtg
from mtg.studies.workers import environments
from tests.tiny import CHILD_ENVIRONMENT, TINY, Mixed, results_of, tiny_file

STUDY = {"methods": ["stch-set", "mtl"], "seeds": [0, 1], "tune": [{"optimizer.lr": 0.05}]}
RUNS = [f"{name}-seed{seed}" for name in ("stch-set-k2", "mtl-k1") for seed in (0, 1)]


class Accidents(Callback):
    """In a worker, notes its GPU, and kills it once."""

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step != 15 or os.getppid() != int(os.environ.get("PARENT", 0)):
            return
        Path(f"gpu-{os.environ['CUDA_VISIBLE_DEVICES']}").write_text(str(torch.get_num_threads()))
        if Path(trainer.default_root_dir).name == "stch-set-k2-seed1" and not Path("killed").exists():
            Path("killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)


@pytest.fixture
def three_gpus(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,GPU-5e,7")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)


@pytest.mark.usefixtures("three_gpus")
def test_each_worker_gets_one_of_the_visible_gpus_or_its_share_of_the_cores(monkeypatch, warned):
    monkeypatch.setattr("joblib.cpu_count", lambda: 12)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 12)
    assert [one["CUDA_VISIBLE_DEVICES"] for one in environments(-1, "cuda", 15)] == ["2", "GPU-5e", "7"]
    assert not warned()
    assert [one["CUDA_VISIBLE_DEVICES"] for one in environments(4, "cuda", 15)] == ["2", "GPU-5e", "7", "2"]
    assert "4 jobs share 3 GPUs" in warned()
    assert [one["OMP_NUM_THREADS"] for one in environments(4, "cpu", 15)] == ["3"] * 4


@pytest.mark.slow
def test_a_killed_worker_costs_its_own_run_and_the_results_are_those_of_one_job(monkeypatch):
    places = [
        {"CUDA_VISIBLE_DEVICES": name, "OMP_NUM_THREADS": "1", "PARENT": str(os.getpid())} for name in "35"
    ]
    monkeypatch.setattr("mtg.studies.runner.environments", lambda *_: places)
    monkeypatch.setattr("mtg.api.write_report", lambda folder: None)
    study = {**STUDY, "trainer": {"callbacks": [f"{__name__}.Accidents"]}}
    with pytest.raises(mtg.InputError, match=r"^stch-set-k2-seed1 failed"):
        mtg.compare(TINY, jobs=2, out="two", **study)
    assert "Its process was killed" in Path("two/stch-set-k2-seed1/error.txt").read_text()
    assert len(list(Path("two").glob("*/results.json"))) == 3
    assert {path.name: path.read_text() for path in Path().glob("gpu-*")} == {"gpu-3": "1", "gpu-5": "1"}
    tuned = [mtg.Run(f"two/{run}").results["tuning_seconds"] for run in RUNS if run.endswith("seed0")]
    assert tuned[0] == tuned[1] > 0

    torch.set_num_threads(1)
    mtg.compare(TINY, out="two", **study)
    mtg.compare(TINY, out="one", **study)
    assert [results_of(f"two/{run}") for run in RUNS] == [results_of(f"one/{run}") for run in RUNS]


SCRIPT = """
import os, signal, time
import mtg, torch
from pytorch_lightning import Callback
from tests.tiny import TINY, Mixed

class Small(torch.nn.LazyLinear):
    def __init__(self):
        super().__init__(4)

class CtrlC(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 5:
            open(f"{os.getpid()}.pid", "w").close()
            while len([name for name in os.listdir() if name.endswith(".pid")]) < 2:
                time.sleep(0.05)
            if trainer.default_root_dir.endswith("seed0"):
                os.killpg(0, signal.SIGINT)
            time.sleep(1)

trainer = {"callbacks": [CtrlC]}
try:
    data = Mixed(batch_size=16, num_workers=1)
    mtg.compare(TINY, data=data, backbone=Small, methods=["mtl"], jobs=2, out="study", trainer=trainer)
except mtg.errors.Stopped as stop:
    raise SystemExit(stop.status)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "killpg"), reason="needs process groups")
def test_ctrl_c_saves_and_stops_all_workers_of_a_script_with_its_own_classes():
    Path("script.py").write_text(SCRIPT)
    # It returns only when every process has closed its output, so none is left behind.
    script = subprocess.run(
        [sys.executable, "script.py"],
        env=CHILD_ENVIRONMENT,
        start_new_session=True,
        capture_output=True,
        timeout=200,
    )
    assert (script.returncode, b"Traceback" in script.stderr) == (130, False), script.stderr.decode()
    assert [torch.load(path)["global_step"] for path in Path("study").glob("*/checkpoints/last.ckpt")] == [
        5,
        5,
    ]
    assert not list(Path("study").glob("*/error.txt"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [("--jobs 0", "number of runs at once"), ("--jobs 2 --trainer.devices 2", "one device")],
)
def test_bad_jobs_are_refused_before_any_run(arguments, message, cli):
    status, _, error = cli("compare", "--config", tiny_file("."), "--out", "study", *arguments.split())
    assert (status, message in error, Path("study").exists()) == (2, True, False)


def test_data_that_cannot_be_sent_says_so():
    data = Mixed()
    data.lock = threading.Lock()
    with pytest.raises(mtg.InputError, match="cannot be sent to other processes"):
        mtg.compare(TINY, data=data, methods=["mtl"], jobs=2)
