"""Each option reaches Lightning, and a run that uses it resumes exactly."""

import random
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback

import mtg
from mtg.config import Config
from mtg.config.trainer import TrainerSettings
from mtg.errors import InputError, Stopped
from mtg.runs.process_group import ProcessGroup
from mtg.training import Optimizer
from tests.tiny import TINY, tiny_file, train

SEEN = []


class Watch(Callback):
    def on_train_start(self, trainer, module):
        SEEN[:] = [("benchmark", torch.backends.cudnn.benchmark), ("precision", trainer.precision)]

    def on_train_batch_start(self, trainer, *_):
        SEEN.append(("rate", trainer.optimizers[0].param_groups[0]["lr"]))

    def on_validation_batch_end(self, trainer, *_):
        SEEN.append(("validated", trainer.global_step))


def seen(what):
    return [value for name, value in SEEN if name == what]


def watched(**trainer):
    return {"trainer": {"callbacks": [Watch], **trainer}}


@pytest.mark.parametrize(
    ("options", "steps", "validated"),  # an epoch has 10 training batches, and validation 3
    [
        ({"fast_dev_run": True}, 1, [1]),
        ({"max_steps": 14, "max_epochs": -1, "limit_val_batches": 1}, 14, [10, 14]),
        ({"max_epochs": 2, "limit_train_batches": 0.3, "limit_val_batches": 0.7}, 6, [3, 3, 6, 6]),
        ({"max_epochs": 1, "val_check_interval": 0.4, "limit_val_batches": 1}, 10, [4, 8, 10]),
    ],
)
def test_the_limits_set_the_steps_and_the_validations(options, steps, validated):
    results = train("run", watched(**options))
    assert (len(seen("rate")), seen("validated")) == (steps, validated)
    assert results["tasks"]["yes"]["test"]["count"] > 40


def test_metrics_and_the_monitor_reach_the_module():
    results = train("run", watched(max_steps=2), metrics=["torchmetrics.MeanAbsoluteError"], monitor="auroc")
    assert results["monitor"] == "auroc"
    assert results["tasks"]["size"]["test"]["mean_absolute_error"] > 0


def test_lightning_flags_on_the_command_line(cli, monkeypatch):
    monkeypatch.setattr("mtg.api.write_report", lambda folder: None)
    flags = "--trainer.profiler simple --trainer.strategy ddp --trainer.devices [0] --trainer.precision bf16"
    flags += " --trainer.benchmark true --trainer.gradient_clip_val 1 --trainer.max_epochs 1"
    flags += f" --trainer.callbacks+={__name__}.Watch --trainer.callbacks+=LearningRateMonitor"
    status, _, error = cli(
        "fit", "--config", tiny_file("."), "--out", "run", "--trainer.logger", "true", *flags.split()
    )
    assert status == 0
    assert (seen("benchmark"), seen("precision")) == ([True], ["bf16-mixed"])
    assert "run_training_batch" in Path("run/logs/fit-profile.txt").read_text()
    assert "Profiler Report" in error
    assert "lr-AdamW" in next(Path("run/logs").rglob("metrics.csv")).read_text()


def test_a_callback_that_watches_nothing_is_no_traceback():
    stopper = {"class_path": "EarlyStopping", "init_args": {"monitor": "val_los"}}
    with pytest.raises(InputError, match="val_los"):
        train("run", trainer={"callbacks": [stopper], "limit_train_batches": 1})


@pytest.mark.parametrize(
    ("layer", "stops", "rates"),
    [
        (
            {
                "optimizer": partial(torch.optim.SGD, momentum=0.9),
                "lr_scheduler": {"class_path": "MultiStepLR", "milestones": [1, 2], "gamma": 0.5},
            },
            [6],
            {0: 0.02, 3: 0.02, 4: 0.01, 8: 0.005},
        ),
        (
            {"optimizer": "RMSprop", "lr_scheduler": {"class_path": "OneCycleLR", "max_lr": 0.05}},
            [5],
            {0: 0.05 / 25, 11: 0.05 / 25 / 1e4},
        ),
        (
            {"lr_scheduler": {"class_path": "ReduceLROnPlateau", "patience": 0, "threshold": 0.99}},
            [8],
            {7: 0.02, 8: 0.002},
        ),
        ({"trainer": {"max_steps": 10}}, [4, 10], {}),
        ({"trainer": {"val_check_interval": 3}}, [3, 4], {}),
    ],
)
def test_a_stopped_run_ends_with_the_same_results(layer, stops, rates, monkeypatch):
    short = {"trainer": {"limit_train_batches": 4, "callbacks": ["tests.tiny.Interrupt", Watch]}}
    whole = train("whole", short, layer)
    assert {step: seen("rate")[step] for step in rates} == pytest.approx(rates)
    for step in stops:
        monkeypatch.setenv("INTERRUPT", f"{step} 0 SIGTERM")
        with pytest.raises(Stopped):
            train("run", short, layer, resume=True)
    monkeypatch.delenv("INTERRUPT")
    assert train("run", short, layer, resume=True) == whole


def test_another_optimiser_decays_only_the_weight_matrices():
    given = {"optimizer": {"class_path": "SGD", "momentum": 0.9, "weight_decay": 0.1}}
    sgd = Config.resolve([], given).optimizer().build(torch.nn.Linear(2, 2).parameters(), [], fused=True)
    assert type(sgd) is torch.optim.SGD
    assert [(group["momentum"], group["weight_decay"]) for group in sgd.param_groups] == [
        (0.9, 0.1),
        (0.9, 0),
    ]


def test_clipping_under_mixed_precision_keeps_the_foreach_kernels():
    trainer = SimpleNamespace(estimated_stepping_batches=9, gradient_clip_val=1.0, precision="bf16-mixed")
    configuration, _ = Optimizer().configure(torch.nn.Linear(2, 2).parameters(), [], trainer)
    defaults = configuration["optimizer"].defaults
    assert defaults["foreach"]
    assert not defaults["fused"]


@pytest.mark.filterwarnings(
    "ignore::lightning_fabric.utilities.warnings.PossibleUserWarning"
)  # of srun or a GPU
def test_the_choice_of_hardware(monkeypatch):
    assert ProcessGroup(TrainerSettings(accelerator="cpu", devices="auto")).size == 1
    two = ProcessGroup(
        TrainerSettings(accelerator="cpu", devices=2, strategy="ddp_find_unused_parameters_true")
    )
    assert two.trainer_arguments()["strategy"]._ddp_kwargs["find_unused_parameters"]

    monkeypatch.setattr("mtg.runs.process_group.Fabric", lambda **_: SimpleNamespace(device=None))
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    with pytest.raises(InputError, match="No Apple GPU"):
        ProcessGroup(TrainerSettings(accelerator="mps"))
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    apple = ProcessGroup(TrainerSettings(accelerator="mps")).trainer_arguments()
    assert (apple["accelerator"], apple["devices"], apple["precision"]) == ("mps", 1, "32-true")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr("mtg.devices.cuda_fault", lambda: None)
    for given, taken in [("auto", 4), ([1, 3], [1, 3])]:
        settings = TrainerSettings(devices=given, precision="32-true")
        assert ProcessGroup(settings).trainer_arguments()["devices"] == taken
    with pytest.raises(InputError, match="this node has 4 GPUs"):
        ProcessGroup(TrainerSettings(devices=[4]))


@pytest.mark.parametrize(
    ("batch", "differing"),
    [("global", []), ("per_device", ["trainer.devices", "trainer.num_nodes", "trainer.sync_batchnorm"])],
)
def test_other_hardware_is_another_run_only_with_a_batch_for_each_device(batch, differing):
    first = Config.resolve([TINY], {"data": {"batch_size_is": batch}})
    hardware = {
        "accelerator": "cuda",
        "devices": 4,
        "num_nodes": 2,
        "sync_batchnorm": True,
        "strategy": "ddp",
    }
    later = first.updated(trainer=hardware | {"benchmark": True}, data={"num_workers": 2})
    assert [line.split()[0] for line in later.differences(first.settings)] == differing


@pytest.mark.parametrize(
    "command",
    [
        mtg.fit,
        partial(mtg.compare, methods=["mtl"], seeds=[0]),
        partial(mtg.evaluate, groupings=[mtg.Grouping([["yes", "rare"], ["colour", "size"]])], seeds=[0]),
    ],
)
def test_the_callers_random_state_and_flags_are_left_alone(command, monkeypatch):
    monkeypatch.setattr("mtg.api.write_report", lambda folder: None)

    def state():
        flags = torch.are_deterministic_algorithms_enabled(), torch.backends.cudnn.benchmark
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist(), flags

    before = state()
    command(TINY, trainer={"max_steps": 2, "deterministic": True})
    assert state() == before


def test_a_bare_import_has_the_version_and_the_subpackages(monkeypatch):
    for name in ("data", "models", "training"):
        monkeypatch.delattr(mtg, name)
        assert getattr(mtg, name).__name__ == f"mtg.{name}"
    assert mtg.__version__[0].isdecimal()
