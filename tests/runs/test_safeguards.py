"""Faults that would otherwise give a wrong answer in silence."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import timm
import torch
from pytorch_lightning import Callback
from pytorch_lightning.plugins import TorchSyncBatchNorm
from torch import nn

import mtg
from mtg import InputError
from mtg.config import Config
from mtg.data import CelebA, Task
from mtg.devices import exact_float32
from mtg.models import ModelSet, Timm
from mtg.runs.checkpoint_callback import CheckpointCallback
from mtg.runs.results import differences_from_published
from mtg.training.callbacks.random_state import RandomState
from mtg.training.methods import tag
from mtg.training.placement.affinity import task_affinity
from tests.tiny import TASKS, TINY, Plain, train

ONE_EPOCH = {"trainer": {"max_epochs": 1}}


def test_timms_activations_survive_synchronised_batch_norm_under_their_stored_names():
    images = torch.rand(8, 3, 64, 64)
    models = ModelSet(lambda: Timm("test_efficientnet"), [Task("a")], 1, images)
    original = timm.create_model("test_efficientnet", num_classes=0)
    backbone = models.backbones[0][1]
    assert set(backbone.state_dict()) == set(original.state_dict())
    backbone.load_state_dict(original.state_dict())
    synchronised = TorchSyncBatchNorm().apply(backbone)
    assert any(isinstance(layer, nn.SyncBatchNorm) for layer in synchronised.modules())
    torch.testing.assert_close(synchronised(images), original(images), atol=1e-4, rtol=1e-4)


class NormAndSquare(nn.BatchNorm1d):
    def __init__(self):
        super().__init__(6)

    def forward(self, inputs):
        return super().forward(inputs).square()


class Synchronise(Callback):
    def on_fit_start(self, trainer, module):
        TorchSyncBatchNorm().apply(module)


class SwapActivation(Callback):
    def on_fit_start(self, trainer, module):
        for backbone in module.models.backbones:
            backbone[1] = nn.ReLU()


@pytest.mark.parametrize(
    ("backbone", "callback", "message"),
    [
        (NormAndSquare, Synchronise, "would replace NormAndSquare"),
        (Plain, SwapActivation, "answers differently from the trained one"),
    ],
)
def test_a_model_that_changed_after_it_was_built_gives_no_results(backbone, callback, message):
    with pytest.raises(InputError, match=message):
        train("run", ONE_EPOCH, backbone=backbone, trainer={"callbacks": [callback]})
    assert not Path("run/results.json").exists()


def test_a_finished_run_or_a_study_is_kept_to_its_data(caplog):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=list("xab"))
    table.to_csv("table.csv", index=False)
    config = [TINY, ONE_EPOCH, {"data": {"class_path": "Table", "path": "table.csv", "targets": "a,b"}}]
    mtg.compare(config, methods=["mtl"], seeds=[0], out="study")
    run = Path("study/mtl-k1-seed0")
    table.to_csv("table.csv", index=False, sep=";")
    train(run, str(run), resume=True)
    for column, part in (("x", "inputs"), ("a", "labels")):
        table.assign(**{column: table[column].where(table.index != 7, 0.5)}).to_csv("table.csv", index=False)
        with pytest.raises(InputError, match=f"data has changed .* in its {part}"):
            mtg.fit(out=run, resume=True)
        with pytest.raises(InputError, match=f"data has changed .* in its {part}"):
            mtg.compare(config, methods=["mtl"], seeds=[1], out="study")
    assert not Path("study/mtl-k1-seed1").exists()
    Path("table.csv").unlink()
    train(run, str(run), resume=True)
    assert "was not compared" in caplog.text


class NotesTf32(Plain):
    seen = []  # noqa: RUF012

    def forward(self, inputs):
        if len(inputs) > 8:  # smaller batches only size the heads and count FLOPs
            self.seen.append((self.training, torch.backends.cudnn.allow_tf32))
        return super().forward(inputs)


def test_tag_takes_a_step_that_float32_can_measure_and_scoring_is_exact(monkeypatch):
    seen, look_ahead = [], tag.look_ahead

    def noting(module, batch, rate):
        seen.append((rate, torch.backends.cudnn.allow_tf32))
        return look_ahead(module, batch, rate)

    monkeypatch.setattr(tag, "look_ahead", noting)
    train("run", ONE_EPOCH, method="tag", method_args={"every": 1}, backbone=NotesTf32)
    assert min(rate for rate, _ in seen) == pytest.approx(0.002)
    assert {tf32 for _, tf32 in seen} == {False}
    assert (True, True) in NotesTf32.seen  # training keeps its speed
    assert set(NotesTf32.seen[-6:]) == {(False, False)}


def test_exact_float32_puts_the_users_settings_back():
    torch.set_float32_matmul_precision("high")
    try:
        with exact_float32():
            assert torch.get_float32_matmul_precision() == "highest"
        assert (torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32) == ("high", True)
    finally:
        torch.set_float32_matmul_precision("highest")


class CudnnLikeGru(nn.GRU):
    def forward(self, inputs):
        states = super().forward(inputs)[0]
        if states.requires_grad and torch.backends.cudnn.enabled and not self.training:
            raise RuntimeError("cudnn RNN backward can only be called in training mode")
        return states[:, -1]


def test_the_probe_keeps_recurrent_layers_from_cudnn():
    inputs = torch.randn(4, 5, 2)
    models = ModelSet(lambda: CudnnLikeGru(2, 3, batch_first=True), TASKS, 1, inputs)
    torch.testing.assert_close(task_affinity(models, 0, inputs).diagonal(), torch.full((4,), 4.0))
    assert torch.backends.cudnn.enabled


@pytest.mark.parametrize(
    ("settings", "full", "differing"),
    [
        ({"method": "som", "groups": 4, "seed": 3, "trainer": {"devices": 8}}, True, []),
        ({}, False, ["the data"]),
        ({"backbone": {"width": 16}, "trainer": {"max_epochs": 1}}, True, ["backbone", "trainer.max_epochs"]),
        ({"data": {"size": 32, "batch_size_is": "per_device"}}, True, ["data.size", "the batch size"]),
    ],
)
def test_only_the_published_recipe_is_comparable(settings, full, differing, monkeypatch):
    monkeypatch.setattr(
        CelebA, "examples", SimpleNamespace(source=None, benchmark="celeba9", comparable=full)
    )
    config = Config.resolve(["celeba9"], settings)
    assert [
        text.partition(" is ")[0] for text in differences_from_published(config, config.data(), 8)
    ] == differing


def test_a_lightning_without_its_private_sigterm_check_is_left_alone():
    trainer = SimpleNamespace(fit_loop=SimpleNamespace(epoch_loop=SimpleNamespace()))
    callback = CheckpointCallback(Path(), 1)
    callback.on_train_start(trainer, None)
    callback.on_train_end(trainer, None)
    assert not vars(trainer.fit_loop.epoch_loop)


def test_a_batch_for_each_device_cannot_resume_on_another_number():
    state = RandomState(0)
    state.load_state_dict(state.state_dict())
    trainer = SimpleNamespace(world_size=2, datamodule=SimpleNamespace(batch_size_is="per_device"))
    with pytest.raises(InputError, match="Resume it on 1"):
        state.on_fit_start(trainer, SimpleNamespace(device=torch.device("cpu")))
