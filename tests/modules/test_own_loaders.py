"""A user's own DataModule and loaders: streams, several processes, resuming, devices and studies."""

import os
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, DistributedSampler, random_split
from torchvision.models.detection import FasterRCNN
from torchvision.models.detection.anchor_utils import AnchorGenerator
from torchvision.models.detection.faster_rcnn import FastRCNNPredictor
from torchvision.ops import MultiScaleRoIAlign

import mtg
from mtg.data import Digits
from mtg.errors import InputError, Stopped
from tests.modules.test_own_modules import SHORT, changed, fit, losses_of, often_absent
from tests.modules.users import NAMES, Lit, Plain, Rows, Streamed, rows
from tests.processes import launch
from tests.tiny import CHILD_ENVIRONMENT, results_of

INTERRUPT = {"callbacks": [{"class_path": "tests.tiny.Interrupt"}]}


def loaders(train=None, batch_size=32):
    scored = [DataLoader(rows(96, seed), 20) for seed in (1, 2)]
    return [DataLoader(rows(192, 0) if train is None else train, batch_size), *scored]


def test_loaders_may_be_a_tuple_a_dict_streams_or_lists_of_batches():
    train, val, test = loaders(rows(192, seed=5))
    expected = losses_of(fit(data=(train, val, test)))
    assert losses_of(fit(data={"train": train, "val": val, "test": test})) == expected
    assert losses_of(fit(data=[DataLoader(Streamed(192), 32), list(val), [test]])) == expected


def test_an_endless_stream_takes_its_length_from_the_trainer(monkeypatch):
    monkeypatch.setattr("mtg.data.loaders.source._MOST_COUNTED", 30)
    endless = DataLoader(Streamed(), 16)
    with pytest.raises(InputError, match=r"trainer\.max_steps"):
        fit(data=loaders(Streamed()))
    with pytest.raises(InputError, match=r"trainer\.limit_val_batches"):
        fit(data=[endless] * 3, trainer={"max_steps": 40})
    run = fit(data=[endless] * 3, trainer={"max_steps": 40, "limit_val_batches": 3})
    assert run.results["history"][-1]["progress"] == 1
    assert run.results["tasks"]["class0"]["test"]["count"] == 48


def test_without_a_test_loader_every_second_validation_batch_tests(warned):
    task = fit(data=loaders()[:2]).results["tasks"]["class0"]
    assert (task["val"]["count"], task["test"]["count"]) == (56, 40)
    assert "There is no test loader" in warned()


def test_a_dict_of_loaders_gives_a_batch_of_each():
    def losses(module, batch):
        return {name: module.task_losses(part)[name] for name, part in batch.items()}

    split = {"class0": DataLoader(rows(64, 0), 16), "count0": DataLoader(rows(32, 1), 16)}
    run = fit(Plain, {"train": split, "val": split, "test": split}, task_losses=losses)
    assert list(run.results["tasks"]) == ["class0", "count0"]


def test_the_data_modules_hooks_run_and_its_random_split_stays_the_same():
    class Hooked(Rows):
        def setup(self, stage):
            self.train, self.val, self.test = random_split(rows(200, 0), [120, 40, 40])

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch | {"is_training": self.trainer.training}

    seen = {True: set(), False: set()}

    def losses(module, batch):
        assert isinstance(module.trainer.datamodule, Hooked)
        assert module.training or not batch["is_training"]
        seen[batch["is_training"]] |= set(batch["id"]) if module.global_step else set()
        return module.task_losses(batch)

    data = Hooked()
    for seed in (0, 1):
        fit(data=data, task_losses=losses, seed=seed, method="mtl")
    assert (len(seen[True]), len(seen[False]), seen[True] & seen[False]) == (120, 80, set())


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lambda: loaders()[0], "or the loaders"),
        (lambda: loaders()[:1], "no val loader"),
        (lambda: [iter(loaders()[0]), *loaders()[1:]], "can be read only once"),
        (lambda: [torch.utils.data.TensorDataset(torch.zeros(4)), *loaders()[1:]], "in a DataLoader"),
        (lambda: [DataLoader(rows(4, 0), 8, drop_last=True), *loaders()[1:]], "train loader gives no batch"),
        (lambda: [loaders()[0], DataLoader(rows(8, 0), 8)], "only one validation batch"),
        (lambda: None, "Your module needs `data`"),
    ],
)
def test_bad_data_gets_its_fix(data, message):
    with pytest.raises(InputError, match=message):
        mtg.fit(model=Lit, data=data())


def shuffled():
    generator = torch.Generator()
    return [DataLoader(rows(192, 0), 32, shuffle=True, generator=generator), *loaders()[1:]]


@pytest.mark.parametrize("data", [shuffled, lambda: loaders(Streamed())], ids=["shuffled", "endless"])
def test_a_resumed_run_equals_an_unbroken_one(data):
    trainer = SHORT | INTERRUPT | {"max_epochs": -1, "max_steps": 24, "limit_train_batches": 6}
    for step in (4, 12, 15):  # within the probe, at the end of an epoch, and after both looks
        with mock.patch.dict(os.environ, INTERRUPT=f"{step} 0 SIGTERM"), pytest.raises(Stopped):
            fit(data=data(), trainer=trainer, out="run", resume=True)
    fit(data=data(), trainer=trainer, out="run", resume=True)
    fit(data=data(), trainer=trainer, out="whole")
    assert results_of("run") == results_of("whole")


@pytest.mark.slow
def test_a_killed_run_resumes(cli):
    named = ["fit", "--model", "tests.modules.users.Lit", "--data", "tests.modules.users.Rows"]
    named += ["--trainer.max_epochs", "3", "--trainer.callbacks", "tests.tiny.Interrupt"]
    environment = CHILD_ENVIRONMENT | {"INTERRUPT": "9 0 SIGKILL"}
    killed = subprocess.run(
        [sys.executable, "-m", "mtg", *named, "--out", "run"], env=environment, check=False
    )
    assert killed.returncode == -signal.SIGKILL
    mtg.fit(out="run", resume=True)
    mtg.fit("run/config.yaml", out="whole")
    assert results_of("run") == results_of("whole")


class Sharded(Rows):
    def train_dataloader(self):
        ranks = self.trainer.world_size
        sampler = DistributedSampler(self.train, ranks, self.trainer.global_rank, shuffle=False)
        return DataLoader(self.train, 32 // ranks, sampler=sampler)


def some_rows_absent(module, batch):
    losses = module.task_losses(batch)
    is_known = batch["tokens"][:, 0] == 0
    return losses | {"count0": losses["count0"][is_known]}


@mock.patch(
    "mtg.models.survey._SMALL_STEP", 1e-6
)  # what the survey measures depends on the loader's batch size
def train_on(devices, kind):
    data = {
        "indexed": [DataLoader(rows(195, 0), 32, shuffle=True), *loaders()[1:]],
        "stream": loaders(Streamed(192), 32 // devices),
        "sharded": Sharded(),
    }[kind]
    settings = {"task_losses": some_rows_absent, "optimizer": {"lr": 0.02}, "relative_loss": False}
    model = partial(Plain, reduction="none")
    run = fit(model, data, SHORT | {"devices": devices}, out=f"{kind}{devices}", **settings)
    assert (run.folder / "held_out.safetensors").exists()
    return losses_of(run)


@pytest.mark.parametrize(
    "kind", ["indexed", *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("stream", "sharded"))]
)
def test_two_processes_give_the_results_of_one(kind):
    alone = train_on(1, kind)
    for losses in launch(2, train_on, 2, kind):
        assert losses == pytest.approx(alone, rel=1e-3, abs=1e-4)


def on_the_device(device):
    with device.as_accelerator():
        return losses_of(fit(task_losses=changed(often_absent)))


def test_a_device_without_float64_gives_the_results_of_the_cpu(on_device):
    expected = losses_of(fit(task_losses=changed(often_absent)))
    assert on_device(on_the_device, float64=False) == pytest.approx(expected, rel=1e-2, abs=1e-3)


def shapes(count, seed):
    random = torch.Generator().manual_seed(seed)
    for _ in range(count):
        image = 0.1 * torch.rand(3, 32, 32, generator=random)
        x, y, colour = (int(torch.randint(high, (), generator=random)) for high in (18, 18, 2))
        image[colour, y : y + 12, x : x + 12] = 1
        yield image, {"boxes": torch.tensor([[x, y, x + 12, y + 12.0]]), "labels": torch.tensor([colour + 1])}


def detector():
    backbone = nn.Sequential(nn.Conv2d(3, 8, 3, 2, 1), nn.BatchNorm2d(8), nn.ReLU(), nn.Conv2d(8, 8, 3, 2, 1))
    backbone.out_channels = 8
    return FasterRCNN(
        backbone,
        min_size=32,
        max_size=32,
        rpn_anchor_generator=AnchorGenerator(((12,),), ((1.0,),)),
        rpn_post_nms_top_n_train=16,
        box_roi_pool=MultiScaleRoIAlign(["0"], 3, 2),
        box_head=nn.Sequential(nn.Flatten(), nn.Linear(72, 32), nn.ReLU()),
        box_predictor=FastRCNNPredictor(32, 3),
    )


@pytest.mark.slow
def test_a_detector_of_torchvision_trains_unchanged():
    def collate(items):
        return tuple(zip(*items, strict=True))

    data = [
        DataLoader(list(shapes(count, seed)), 8, collate_fn=collate)
        for seed, count in enumerate((96, 24, 24))
    ]
    trainer = SHORT | {"max_epochs": 10}
    run = fit(detector, data, trainer, task_losses=lambda model, batch: model(*batch), optimizer={"lr": 0.01})
    assert set(run.results["tasks"]) == {
        "loss_classifier",
        "loss_box_reg",
        "loss_objectness",
        "loss_rpn_box_reg",
    }
    assert run.results["history"][-1]["val_loss"] < 0.5 * run.results["history"][0]["val_loss"]
    images, targets = next(iter(data[2]))
    found = run.module_for("loss_classifier")(images)
    assert [int(one["labels"][0]) for one in found] == [int(one["labels"][0]) for one in targets]


class OnDigits(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Conv2d(3, 4, 3), nn.Flatten(), nn.LazyLinear(9))

    def task_losses(self, batch):
        images, labels = batch
        losses = functional.binary_cross_entropy_with_logits(self.layers(images), labels, reduction="none")
        return dict(zip(NAMES, losses.T, strict=True))


def test_one_of_mtgs_own_sources_is_a_data_module_too():
    run = fit(OnDigits, Digits(train=256, val=64, test=50))
    assert run.results["tasks"]["class0"]["test"]["count"] == 50
    assert run.results["history"][1]["val_loss"] < run.results["history"][0]["val_loss"]


@pytest.mark.slow
def test_studies_work_on_it_with_their_pages():
    settings = {"model": Lit, "data": Rows(), "trainer": SHORT, "task_losses": changed(often_absent)}
    study = mtg.compare(**settings, groups=2, jobs=2, out="study")
    assert set(study.runs["method"]) == {"stch-set", "mtl", "random", "wide"}
    assert not study.verdict.is_optimistic
    assert study.verdict.advice.contest.gain.low < study.verdict.advice.contest.gain.high
    assert "ensemble" not in Path("study/report.html").read_text()
    wide, grouped = (mtg.Run(f"study/{name}-k2-seed0") for name in ("wide", "random"))
    assert wide.results["flops"] == pytest.approx(grouped.results["flops"], rel=0.1)
    assert wide.module_for("class0").hparams.width > 16

    settings["task_losses"] = "tests.modules.users.first_group"
    baselines = ["stl", "hoa", "tag", "dmtg", "pcgrad", "tch-set", "stch-set-paper"]
    given = [["class0", "count0"], ["quantile0"]]
    assert len(mtg.evaluate(**settings, groupings=given, baselines=baselines, seeds=[0]).runs) == 8
