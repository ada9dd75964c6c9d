"""Per-pixel tasks on a device that obeys CUDA's rules. Each function that takes `device` runs in its process."""

import numpy as np
import pytest
import torch

import mtg
from mtg.data import Dense, MapAugmentation
from mtg.data.batch import Batch, to_device, to_model_input
from mtg.models import ModelSet, UNet
from mtg.training import GroupingModule, Loss
from mtg.training.methods import StchSet
from tests.dense.scenes import MAPS
from tests.dense.test_runs import train

VARIED = {"flip": True, "shift": 2, "zoom": 1.5, "contrast": 0.2}


def whole_life(device, scenes, layer):
    with device.as_accelerator():
        run = train("run", scenes, layer)
        on_cpu = run.test(scenes)
        run.model.to(device.DEVICE)
        assert next(run.model.parameters()).device == device.DEVICE
        run.predict(scenes, out="maps")
        return run.results, on_cpu, run.test(scenes)


@pytest.mark.parametrize(
    ("layer", "float64"),
    [
        ({"monitor": "miou", "loss": {"class_weights": True}}, False),
        ({"method": "stl", "data": {"augmentation": VARIED}, "trainer": {"precision": "bf16-mixed"}}, True),
    ],
    ids=["without float64", "augmented in mixed precision"],
)
def test_a_run_trains_predicts_and_tests(layer, float64, scenes, on_device):
    results, on_cpu, tested = on_device(whole_life, scenes, layer, float64=float64)
    assert tested["test"]["mean_loss"] == pytest.approx(on_cpu["test"]["mean_loss"], rel=1e-4)
    assert tested["tasks"]["normal"]["test"] == pytest.approx(on_cpu["tasks"]["normal"]["test"], rel=1e-3)
    np.testing.assert_allclose(
        np.load("maps/depth/scene00.npy"), mtg.predict("run", scenes)["depth"].iloc[0], rtol=1e-4
    )
    if not float64:
        assert results["test"] == pytest.approx(train("cpu", scenes, layer).results["test"], rel=1e-2)


def reads_of_a_step(device, scenes):
    data = Dense(str(scenes), MAPS, batch_size=4, augmentation=MapAugmentation(**VARIED))
    module = GroupingModule(
        ModelSet(lambda: UNet(4, 2), data.tasks, 2, data.sample_inputs()), StchSet(), Loss(True)
    )
    inputs, targets = next(iter(data.train_dataloader()))
    with device.on_sim():
        module.to(device.DEVICE).log = lambda *args, **kwargs: None
        batch = Batch(to_model_input(to_device(inputs, device.DEVICE)), to_device(targets, device.DEVICE))
        for _ in range(2):
            device.READS.clear()
            objective = module.training_step(data.augment_batch(batch))
            objective.backward()
        return dict(device.READS), bool(torch.isfinite(objective))


def test_a_step_reads_no_value(scenes, on_simulated_device):
    assert on_simulated_device(reads_of_a_step, scenes) == ({}, True)
