"""Whole runs on a device that obeys CUDA's rules. Each function that takes `device` runs in its process."""

import os
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning import Trainer

import mtg
from mtg.config.schema import method_classes
from mtg.data import Task
from mtg.data.batch import to_device
from mtg.errors import Stopped
from mtg.models import ModelSet, ResidualMLP
from mtg.training import GroupingModule
from mtg.training.methods import Fixed, Som, StchSet
from tests.own import Stores
from tests.tiny import TASKS, Mixed, Plain, train

SHORT = {
    "data": {"rows": 64},
    "trainer": {"max_epochs": 2, "callbacks": [{"class_path": "tests.tiny.Interrupt"}]},
}
PLAIN = {"backbone": "tests.tiny.Plain"}
IMAGES = {
    "data": {"class_path": "Planted", "form": "pictures", "sizes": [1, 1], "rows": 64},
    "backbone": {"class_path": "SmallResNet", "widths": [4]},
}
GIVEN = {"fixed": {"groups": [["yes", "size"], ["colour", "rare"]]}}


def stop(*layers):
    with mock.patch.dict(os.environ, INTERRUPT="3 0 SIGTERM"), pytest.raises(Stopped):
        train("run", SHORT, *layers)


def whole_life(device, *layers):
    """Fit, stop, resume and predict on the device, and export from it."""
    with device.as_accelerator():
        stop(*layers)
        results = train("run", SHORT, *layers, resume=True)
        run = mtg.Run("run")
        inputs = torch.rand(5, *run._stored.example.shape[1:])
        expected = run.predict(inputs)
        run.model.to(device.DEVICE)
        assert next(run.model.parameters()).device == device.DEVICE
        predicted = run.predict(inputs)
    return results, expected, predicted


def with_export(device, *layers):
    outcome = whole_life(device, *layers)
    exported = torch.export.load(mtg.export("run", "model.pt2", "pt2")).module()
    inputs = torch.rand(3, *mtg.Run("run")._stored.example.shape[1:])
    torch.testing.assert_close(exported(inputs), mtg.Run("run").model(inputs))
    return outcome


@pytest.mark.parametrize("name", [name for name in method_classes() if name not in ("embedding", "forest")])
def test_every_method_gives_the_results_of_the_cpu_without_float64(name, on_device):
    method = {"method": name, "method_args": GIVEN.get(name, {})}
    results, expected, predicted = on_device(whole_life, PLAIN, method, float64=False)
    on_cpu = train("cpu", SHORT, PLAIN, method)
    assert results["test"] == pytest.approx(on_cpu["test"], rel=1e-4)
    np.testing.assert_allclose(predicted["size"], expected["size"], rtol=1e-6)
    assert list(predicted["colour"]) == list(expected["colour"])


def fit_forest(device):
    with device.as_accelerator():
        return train("run", SHORT, method="forest")


def test_the_forest_gives_the_results_of_the_cpu(on_device):
    on_cpu = train("cpu", SHORT, method="forest")
    assert on_device(fit_forest, float64=False)["test"] == pytest.approx(on_cpu["test"], rel=1e-4)


@pytest.mark.parametrize(
    ("layer", "float64"),
    [
        (IMAGES, True),
        ({"members": 2, "backbone": {"gates": True}, "forest": True, "optimizer": {"lr": 1e-4}}, False),
        (
            {
                "trainer": {"precision": "bf16-mixed", "gradient_clip_val": 1.0},
                "loss": {"class_weights": True},
            },
            True,
        ),
        ({"monitor": "auroc"}, False),
        (
            {
                "data": {"class_path": "Planted", "kind": "regression", "sizes": [1, 1], "rows": 64},
                "backbone": {"bins": 4},
                "trunk": "entry",
                "linear_path": True,
            },
            False,
        ),
    ],
    ids=[
        "images",
        "members and a forest",
        "mixed precision",
        "monitor",
        "regressions with a trunk and a linear path",
    ],
)
def test_a_run_stops_resumes_predicts_and_exports(layer, float64, on_device):
    results, expected, predicted = on_device(with_export, layer, float64=float64)
    assert len(results["history"]) == 2
    pd.testing.assert_frame_equal(predicted, expected, rtol=1e-4)


def stop_on_device(device):
    with device.as_accelerator():
        stop(PLAIN)


def test_a_checkpoint_of_the_device_resumes_on_the_cpu(on_simulated_device, caplog):
    on_simulated_device(stop_on_device)
    resumed = train("run", SHORT, PLAIN, resume=True)
    assert "moves from 1 × sim to 1 × cpu" in caplog.text
    assert resumed["test"] == pytest.approx(train("cpu", SHORT, PLAIN)["test"], rel=1e-4)


class MixesDevices(Som):
    def objective(self, losses, labelled):
        return (losses * torch.ones(losses.shape)).sum()


class NeedsFloat64(Som):
    def objective(self, losses, labelled):
        return losses.double().sum().float()


def fit(device, method):
    with device.as_accelerator():
        train("run", SHORT, method=f"{__name__}.{method}")


@pytest.mark.parametrize(
    ("method", "message"), [("MixesDevices", "same device"), ("NeedsFloat64", "no float64")]
)
def test_a_planted_fault_fails_on_the_device(method, message, on_simulated_device):
    with pytest.raises((RuntimeError, TypeError), match=message):
        on_simulated_device(fit, method, float64=False)


def step_costs(device, name, copies):
    """The reads to the host and the operations of one training step, after a first one."""
    tasks = [Task(f"{task.name}{copy}", task.kind, task.classes) for copy in range(copies) for task in TASKS]
    module = GroupingModule(ModelSet(ResidualMLP, tasks, 2, torch.zeros(2, 6)), method_classes()[name]())
    with device.on_sim():
        module.to(device.DEVICE).log = lambda *args, **kwargs: None
        batch = torch.zeros(8, 6, device=device.DEVICE), torch.zeros(8, len(tasks), device=device.DEVICE)
        module.training_step(batch).backward()
        device.READS.clear()
        with mock.patch.object(device, "_run", wraps=device._run) as operations:
            module.training_step(batch).backward()
    return dict(device.READS), operations.call_count


@pytest.mark.parametrize(
    "name", ["stch-set", "stch-set-paper", "tch-set", "som", "mtl", "dmtg", "uncertainty", "famo"]
)
def test_a_step_reads_no_value_and_has_no_loop_over_tasks(name, on_simulated_device):
    reads, operations = on_simulated_device(step_costs, name, 2)
    assert (reads, operations > 50) == ({}, True)
    assert on_simulated_device(step_costs, name, 10) == (reads, operations)


def reads_with_own_examples(device, name):
    data = Stores()
    method = {
        "fixed": Fixed([list("012345"), ["6", "7", "8", "9", "10", "11"]]),
        "routed": StchSet(route=True),
    }
    module = GroupingModule(
        ModelSet(ResidualMLP, data.tasks, 2, data.sample_inputs()), method.get(name, StchSet())
    )
    with device.on_sim():
        module.to(device.DEVICE).log = lambda *args, **kwargs: None
        batch = to_device(data.sample_batch(16), device.DEVICE)
        module.training_step(batch).backward()
        device.READS.clear()
        module.training_step(batch).backward()
    return sum(device.READS.values())


@pytest.mark.parametrize(("name", "reads"), [("steered", 0), ("fixed", 1), ("routed", 1)])
def test_only_a_step_that_routes_rows_reads_their_tasks(name, reads, on_simulated_device):
    assert on_simulated_device(reads_with_own_examples, name) == reads


def own_trainer(device):
    """The example of the manual, whose inputs are doubles."""
    data = Mixed(batch_size=16)
    module = GroupingModule(ModelSet(Plain, data.tasks, 2, data.sample_inputs()), StchSet())
    strategy = device.SingleDeviceStrategy(device.DEVICE, device.Accelerator())
    with device.on_sim():
        trainer = Trainer(strategy=strategy, max_epochs=1, logger=False, enable_checkpointing=False)
        trainer.fit(module, data)
        trainer.test(module, data, verbose=False)
    return module.test_scores["size"]["count"]


def test_a_users_own_trainer_needs_no_float64(on_simulated_device):
    assert on_simulated_device(own_trainer, float64=False) > 30
