"""Runs on a frozen image encoder, and the cache of its outputs."""

import os
import shutil
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from PIL import Image

import mtg
from mtg.config import Config
from mtg.config.schema import method_classes
from mtg.data import Images
from mtg.data.batch import to_model_input
from mtg.data.images import encoded as encoded_images
from mtg.errors import InputError, Stopped
from mtg.models import ImageEncoder, Trunk
from mtg.models.vision import FrozenImageLayers
from mtg.runs.building import checked_module
from mtg.runs.fit import fit
from mtg.runs.process_group import ProcessGroup
from mtg.runs.training import Training, quiet_lightning
from tests.photos import save_encoder
from tests.processes import launch
from tests.tiny import results_of

FLIP = {"data": {"augmentation": {"flip": True}}}
FINE_TUNE = {"backbone": {"fine_tune": 1}}


def train(vision, out="run", *layers, resume=False, **others):
    config = Config.resolve(["vision", vision, *layers], others)
    return mtg.Run(fit(config, Path(out), resume, finish=lambda folder: None))


def loss_of(run):
    return run.results["test"]["mean_loss"]


def test_tasks_that_read_the_same_share_a_pooler(vision, encoded):
    run = train(vision, trainer={"max_epochs": 20})
    assert sorted(map(sorted, run.grouping.groups)) == [["blue", "bluer"], ["red", "redder"]]
    assert loss_of(run) < 0.25
    assert sum(encoded) == 120


@pytest.mark.parametrize(
    ("family", "layer"), [("dinov2", {}), ("timm/test_vit", FINE_TUNE), ("resnet", FINE_TUNE)]
)
def test_a_run_opens_and_exports_without_its_encoder(vision, family, layer):
    encoder = save_encoder(Path("encoder").absolute(), family)
    train(vision, "run", layer, backbone={"name": encoder}, data={"size": 48}, trainer={"max_epochs": 2})
    data = Config.resolve(["run/config.yaml"], {}).data()
    shutil.rmtree(encoder)

    run = mtg.Run("run")
    labels = pd.read_csv(vision["data"]["labels"]).iloc[data.examples.splits["test"]]
    files = [Path(vision["data"]["root"], name) for name in labels["file"]]
    assert run.test(vision["data"]["root"], labels)["test"]["mean_loss"] == pytest.approx(
        loss_of(run), rel=1e-2
    )
    resized = np.stack([Image.open(file).resize((48, 48), Image.Resampling.BICUBIC) for file in files])
    images = to_model_input(torch.from_numpy(resized)).contiguous()
    exported = torch.export.load(run.export("model.pt2", "pt2")).module()
    np.testing.assert_allclose(exported(images)[0].detach(), run.predict(files)["red"], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["dinov2", "timm/test_resnet"])
def test_onnx_gives_the_same_answers(vision, family):
    encoder = save_encoder(Path("encoder").absolute(), family)
    run = train(vision, "run", FINE_TUNE, backbone={"name": encoder}, data={"size": 56})
    images = torch.rand(3, 3, 56, 56)
    (red,) = onnxruntime.InferenceSession(run.export("model.onnx", "onnx")).run(
        ["red"], {"input": images.numpy()}
    )
    np.testing.assert_allclose(red, run.predict(images)["red"], atol=1e-4)


def test_fine_tuning_moves_the_last_blocks_slowly_and_apart(vision):
    first, second = train(vision, "run", FINE_TUNE, serve="one", method="random").model.backbones
    pretrained = ImageEncoder(vision["backbone"]["name"], fine_tune=1).trained.blocks
    weights = [
        next(one for one in blocks.modules() if isinstance(one, torch.nn.Linear)).weight
        for blocks in (pretrained, first.blocks, second.blocks)
    ]
    steps = 4 * 5
    assert 0 < (weights[1] - weights[0]).abs().max() < steps * 0.02 / 32
    assert not weights[1].equal(weights[2])


def test_tasks_with_their_own_images_are_blended_and_take_new_tasks(vision, encoded):
    long = pd.read_csv(vision["data"]["labels"]).melt("file", var_name="task", value_name="label")
    long[long["task"] != "bluer"].to_csv("long.csv", index=False)
    run = train(vision, data={"labels": "long.csv", "task_column": "task"})
    assert sum(encoded) == 120
    assert run.results["blend"] is not None
    new = long[long["task"] == "bluer"]
    assert "bluer" in run.add_tasks(vision["data"]["root"], labels=new).results["tasks"]


@pytest.mark.slow
def test_every_method_trains_and_the_encoder_runs_once(vision, encoded):
    methods = [name for name in method_classes() if name not in ("embedding", "forest", "fixed")]
    study = mtg.compare(["vision", vision], methods=methods, seeds=[0], trainer={"max_epochs": 1}, out="all")
    assert len(study.runs) == len(methods)
    assert sum(encoded) == 120
    assert mtg.Run(next(Path("all").glob("wide*"))).model.heads[0].in_features == 32


def test_a_second_seed_finds_the_cache_on_the_disk(vision, encoded, on_disk, caplog):
    caplog.set_level("INFO", "mtg")
    train(vision, "first")
    train(vision, "second", seed=1)
    assert sum(encoded) == 120
    assert np.load(next(on_disk.glob("*.npy"))).dtype == np.float16
    assert "reads the images at 32 pixels a side (bicubic)" in caplog.text
    assert "Augmentation is off" in caplog.text


def test_a_stopped_cache_goes_on(vision, encoded, on_disk, monkeypatch):
    monkeypatch.setattr(encoded_images, "_PIXELS_AT_ONCE", 30 * 32 * 32)
    encode = FrozenImageLayers._encode

    def stop_at_the_third(self, images):
        if len(encoded) == 2:
            raise KeyboardInterrupt
        return encode(self, images)

    with mock.patch.object(FrozenImageLayers, "_encode", stop_at_the_third), pytest.raises(KeyboardInterrupt):
        train(vision)
    train(vision, resume=True)
    assert encoded == [30] * 4
    shutil.rmtree(on_disk)
    train(vision, "whole")
    assert results_of("run") == results_of("whole")


def test_a_full_disk_gives_the_same_run_without_a_cache(vision, encoded, on_disk, warned):
    with mock.patch("shutil.disk_usage", return_value=SimpleNamespace(free=10**6)):
        uncached = train(vision, "uncached")
    assert "only 1 MB are free. So those layers run in every step" in warned()
    assert not list(on_disk.glob("*.npy"))
    assert loss_of(uncached) == pytest.approx(loss_of(train(vision)), rel=0.02)


def test_the_mirrored_view_is_cached_too(vision):
    data = Config.resolve(["vision", vision, FLIP], {}).data()
    stem = ImageEncoder(vision["backbone"]["name"]).frozen
    data.keep_outputs(stem, "key", torch.device("cpu"))
    images = data.sample_inputs(32)
    varied = data.augment(data._training_sample(32).inputs).outputs[1]
    is_plain, is_mirrored = (
        torch.isclose(varied, stem(view)[1], atol=5e-3).all(dim=1) for view in (images, images.flip(-1))
    )
    assert (is_plain | is_mirrored).all()
    assert (~is_plain).sum() > 4
    assert (~is_mirrored).sum() > 4


class Noisy(Images):
    def augment(self, inputs):
        return inputs + 0.1 * torch.randn_like(inputs)


@pytest.mark.parametrize("data", [{"augmentation": {"shift": 2}}, {"class_path": f"{__name__}.Noisy"}])
def test_other_augmentation_runs_without_the_cache_and_says_so(vision, data, encoded, warned):
    train(vision, data=data | vision["data"], trainer={"max_epochs": 2})
    assert sum(encoded) > 2 * 80
    assert "With this augmentation, the frozen layers run in every step" in warned()


@pytest.mark.parametrize("method", ["stch-set", "ensemble"])
def test_a_frozen_trunk_is_cached_and_leaves_the_data_as_it_was(vision, method, caplog):
    caplog.set_level("INFO", "mtg")
    data = Images(**vision["data"])
    forward = Trunk.forward
    seen = []

    def counted(self, inputs):
        seen.append(len(inputs) if isinstance(inputs, torch.Tensor) else 0)
        return forward(self, inputs)

    trunk = {"trunk": "layers.0", "freeze_trunk": True, "backbone": {"widths": [8, 16]}, "groups": 2}
    with mock.patch.object(Trunk, "forward", counted):
        run = mtg.fit("images", data=data, method=method, trainer={"max_epochs": 10}, **trunk)
    assert sum(seen) < 5 * 120
    assert "--config vision" in caplog.text
    images, _ = next(iter(data.test_dataloader()))
    assert images.dtype == torch.uint8
    rows = data.examples.splits["test"]
    scored = run.test(data.examples.inputs[rows], data.examples.labels.values[rows])
    assert scored["test"]["mean_loss"] == pytest.approx(loss_of(run), rel=1e-2)


def test_a_resumed_run_equals_an_unbroken_one(vision):
    layers = [FLIP, FINE_TUNE, {"trainer": {"callbacks": [{"class_path": "tests.tiny.Interrupt"}]}}]
    for step in (3, 12):  # within the probe, and after it
        with mock.patch.dict(os.environ, INTERRUPT=f"{step} 0 SIGTERM"), pytest.raises(Stopped):
            train(vision, "run", *layers, resume=True)
    train(vision, "run", *layers, resume=True)
    train(vision, "whole", *layers)
    assert results_of("run") == results_of("whole")


def train_in_each_process(vision):
    return loss_of(train(vision, "two", FINE_TUNE, trainer={"devices": 2}))


def test_two_processes_give_the_results_of_one(vision):
    alone = loss_of(train(vision, "one", FINE_TUNE))
    assert launch(2, train_in_each_process, vision) == pytest.approx([alone] * 2, rel=1e-3)


def on_the_device(device, vision):
    with device.as_accelerator():
        run = train(vision, "run", FINE_TUNE)
        run.model.to(device.DEVICE)
        return loss_of(run), run.predict(vision["data"]["root"])["red"].mean()


def test_a_device_without_float64_gives_the_results_of_the_cpu(vision, on_device):
    run = train(vision, "cpu", FINE_TUNE)
    expected = loss_of(run), run.predict(vision["data"]["root"])["red"].mean()
    assert on_device(on_the_device, vision, float64=False) == pytest.approx(expected, rel=1e-2)


def test_mixed_precision_ends_near_float32(vision):
    mixed = train(vision, "mixed", FINE_TUNE, trainer={"precision": "bf16-mixed"})
    assert loss_of(mixed) == pytest.approx(loss_of(train(vision, "run", FINE_TUNE)), rel=0.1)


def test_a_table_is_no_input_for_it(vision):
    backbone = {"class_path": "ImageEncoder", "name": vision["backbone"]["name"]}
    with pytest.raises(InputError, match="ImageEncoder reads images"):
        mtg.fit("table", data={"class_path": "Planted"}, backbone=backbone, tune=None)


def test_poolers_distil_only_where_the_tasks_share_their_images(vision):
    pd.read_csv(vision["data"]["labels"]).melt("file", var_name="task", value_name="label").to_csv(
        "long.csv", index=False
    )
    for data, distils in (({}, True), ({"labels": "long.csv", "task_column": "task"}, False)):
        config = Config.resolve(["vision", vision], {"data": data})
        with quiet_lightning():
            module = checked_module(Training.of(config, config.data(), ProcessGroup(config.trainer())))
        assert (module.method.teachers() is not None) == distils
