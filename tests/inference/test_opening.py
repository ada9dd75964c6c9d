"""Opening someone else's run builds only the parts of a model."""

import json
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytest
import torch
import yaml
from torch import nn

import mtg
from mtg.training import GroupingModule
from tests.tiny import train

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # jsonargparse's, on classes under Any

HANDLER = {"class_path": "logging.FileHandler", "init_args": {"filename": "made"}}
MARKER = {"class_path": f"{__name__}.Marker", "init_args": {"name": "made"}}
INPUTS = torch.zeros(2, 6)


class Marker:
    def __init__(self, name: str):
        Path(name).touch()


@dataclass
class Sizes:
    width: int = 4


class Options:
    def __init__(self, scale: float = 1.0):
        self.scale = scale


def squash(values):
    return values.tanh()


class Flexible(nn.Module):
    def __init__(
        self,
        sizes: Sizes,
        options: Options | None = None,
        act: Callable = torch.relu,
        inner: nn.Module | None = None,
        extra: Any = None,
    ):
        super().__init__()
        self.layer, self.act = nn.LazyLinear(sizes.width), act

    def forward(self, inputs):
        return self.act(self.layer(inputs))


def flexible(**arguments):
    return {"class_path": f"{__name__}.Flexible", "init_args": {"sizes": {"width": 4}, **arguments}}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("opening") / "run"
    train(folder, backbone=flexible(), method="mtl", trainer={"max_epochs": 1})
    return folder


@pytest.fixture
def described(trained):
    def change(**parts):
        path = shutil.copytree(trained, Path("run")) / "model/model.json"
        path.write_text(json.dumps(json.loads(path.read_text()) | parts))
        return mtg.Run("run")

    return change


@pytest.mark.parametrize(
    ("backbone", "name"),
    [
        (
            {"class_path": "mtg.models.EncoderDecoder", "init_args": {"encoder_args": {"a": HANDLER}}},
            "FileHandler",
        ),
        (flexible(extra=MARKER), "Marker"),
        (flexible(inner=flexible(extra={"deep": [MARKER]})), "Marker"),
        (flexible(extra=json.dumps(json.dumps(MARKER))), "Marker"),
        (flexible() | {"dict_kwargs": {"extra": MARKER}}, "Marker"),
        (flexible(act=MARKER), "Marker"),
        (flexible(act="os.getcwd"), "getcwd"),
    ],
)
def test_anything_else_is_refused_by_name_at_any_depth(described, cli, backbone, name):
    described(backbone=backbone)
    status, _, said = cli("export", "run", "--format", "pt2", "--out", "m.pt2")
    assert (status, name in said, Path("made").exists()) == (2, True, False)


def test_so_it_is_in_a_metric_a_checkpoint_and_a_resumed_config(described):
    metric = {"class_path": "torchmetrics.MeanAbsoluteError", "dict_kwargs": {"dist_sync_fn": HANDLER}}
    run, hostile = described(metrics=[metric]), flexible(extra=HANDLER)
    checkpoint = torch.load("run/checkpoints/last.ckpt")
    checkpoint["mtg_module"]["backbone"] = hostile
    torch.save(checkpoint, "other.ckpt")
    config = Path("run/config.yaml")
    config.write_text(yaml.safe_dump(yaml.safe_load(config.read_text()) | {"backbone": hostile}))
    for opening in (
        lambda: run.test(INPUTS, torch.zeros(2, 4)),
        lambda: GroupingModule.load_from_checkpoint("other.ckpt"),
        lambda: mtg.fit(out="run", resume=True),
    ):
        with pytest.raises(mtg.InputError, match=r"names logging\.FileHandler, which is no part of a model"):
            opening()
    assert not Path("made").exists()


@pytest.mark.parametrize(
    "arguments",
    [
        {"options": {"class_path": f"{__name__}.Options"}, "act": f"{__name__}.squash"},
        {"extra": {"class_path": "torch.nn.Identity"}, "act": "torch.nn.functional.gelu"},
        {"extra": "a: b", "act": "torch.tanh"},
    ],
)
def test_a_users_own_parts_open(described, arguments):
    assert len(described(backbone=flexible(**arguments)).predict(INPUTS)) == 2


def test_what_a_user_trains_with_or_trusts_opens(described, monkeypatch, caplog):
    monkeypatch.setattr("mtg.models.parts._trained_with", set())
    train("mine", backbone=flexible(extra=MARKER), method="mtl", trainer={"max_epochs": 1})
    assert f"MTG_TRUSTED={__name__}.Marker" in caplog.text
    assert len(mtg.Run("mine").predict(INPUTS)) == 2
    monkeypatch.setattr("mtg.models.parts._trained_with", set())
    monkeypatch.setenv("MTG_TRUSTED", f"{__name__}.Marker")
    assert len(mtg.Run("mine").predict(INPUTS)) == 2
