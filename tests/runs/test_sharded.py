import os
from pathlib import Path
from unittest import mock

import pytest
import safetensors.torch
import torch
from pytorch_lightning import Callback
from torch import nn

import mtg
from mtg.errors import Stopped
from mtg.models.sharding import part
from tests import gpu
from tests.processes import launch
from tests.tiny import results_of, train

SHARDED = {"trainer": {"strategy": "sharded"}}
PLAIN = {"backbone": "tests.tiny.Plain", "trainer": {"max_epochs": 2}}
OWN = {"data": "tests.own.Sensors"}
CASES = {
    "five steps": [
        PLAIN,
        {"trainer": {"max_steps": 5, "gradient_clip_val": 0.1, "callbacks": [f"{__name__}.Held"]}},
    ],
    "own examples": [PLAIN, OWN],
    "embedding": [PLAIN, OWN, {"method": "embedding", "method_args": {"size": 4}}],
    "routed": [PLAIN, OWN, {"method_args": {"route": True}}],
    "ensemble": [
        PLAIN,
        {"method": "ensemble", "tune": [{"optimizer.lr": 0.05}], "trainer": {"max_steps": 4}},
    ],
}
# Convolutions keep their weights in another order than FSDP does.
LONG = {
    "data": {"class_path": "Planted", "form": "pictures", "sizes": [1, 1], "rows": 400, "batch_size": 16},
    "backbone": f"{__name__}.Convolution",
    "optimizer": {"lr": 0.003, "schedule": "plateau", "patience": 0},
    "trainer": {"max_epochs": 2, "callbacks": ["tests.tiny.Interrupt"]},
}


class Convolution(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Conv2d(2, 4, 3), nn.Tanh(), nn.AdaptiveAvgPool2d(2))


class Held(Callback):
    def on_train_end(self, trainer, module):
        weights = list(module.parameters())
        held = weights + [trainer.optimizers[0].state[weight]["exp_avg"] for weight in weights]
        share = sum(part(values).numel() for values in held) / sum(values.numel() for values in held)
        Path(f"share-{trainer.world_size}-{trainer.global_rank}").write_text(str(share))


def stopped(out, *layers):
    with mock.patch.dict(os.environ, INTERRUPT="20 0 SIGTERM"), pytest.raises(Stopped):
        train(out, LONG, *layers)


def train_sharded():
    for name, layers in CASES.items():
        train(f"{name}, sharded", *layers, SHARDED)
    train("resumed sharded", LONG, SHARDED, resume=True)
    stopped("resumed alone", SHARDED)


def train_on_gpus():
    with gpu.as_accelerator():
        for strategy in ("ddp", "sharded"):
            train(strategy, PLAIN, trainer={"strategy": strategy})


@pytest.mark.skipif(gpu.COUNT < 2, reason="needs two GPUs")
def test_two_gpus_train_as_the_cpu_does():
    launch(2, train_on_gpus)
    train("alone", PLAIN)
    assert_same_weights("alone", "ddp", 1e-3)
    assert_same_weights("alone", "sharded", 1e-3)


def assert_same_weights(first, second, tolerance):
    weights = [
        safetensors.torch.load_file(Path(run) / "model/weights.safetensors") for run in (first, second)
    ]
    torch.testing.assert_close(*weights, atol=tolerance, rtol=0)


@pytest.mark.slow
def test_two_processes_each_hold_half_and_train_and_resume_as_one_does():
    stopped("resumed sharded")
    launch(2, train_sharded)
    for name, layers in CASES.items():
        alone, sharded = train(name, *layers), results_of(f"{name}, sharded")
        assert_same_weights(name, f"{name}, sharded", 1e-5 if name == "five steps" else 1e-3)
        assert sharded["test"] == pytest.approx(alone["test"], rel=1e-4)
        assert mtg.Run(f"{name}, sharded").grouping == mtg.Run(name).grouping
    assert [float(Path(f"share-2-{rank}").read_text()) for rank in (0, 1)] == pytest.approx(
        [0.5, 0.5], abs=0.02
    )
    assert torch.load("five steps, sharded/checkpoints/last.ckpt")["state_dict"]["method.discouraged"].any()

    assert torch.load("resumed alone/checkpoints/last.ckpt")["global_step"] == 20
    train("resumed alone", LONG, SHARDED, resume=True)
    train("whole", LONG)
    assert_same_weights("whole", "resumed alone", 1e-4)
    assert_same_weights("whole", "resumed sharded", 1e-4)


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        *[
            ({"method": name}, f"{name} cannot be sharded")
            for name in ("tag", "dmtg", "famo", "pcgrad", "uncertainty")
        ],
        ({"trainer": {"callbacks": ["EMAWeightAveraging"]}}, "Weight averaging needs"),
    ],
)
def test_what_cannot_be_sharded_says_so_before_it_trains(layer, message):
    with pytest.raises(mtg.InputError, match=message):
        train("run", SHARDED, layer, trainer={"devices": 2})
    assert not Path("run").exists()
