from pathlib import Path

import pytest
import torch
from torch import nn

from mtg.data import Task
from mtg.models import ModelSet, Timm
from mtg.models.flops import count_flops
from mtg.report.run_summary import facts
from mtg.studies.stored import StoredRun
from tests.tiny import train

STEPS, INPUTS = 8, 16  # of an image of `Planted`, read as a sequence


class Recurrent(nn.Module):
    def __init__(self, cell: str = "LSTM", width: int = 32):
        super().__init__()
        self.layer = getattr(nn, cell)(INPUTS, width, batch_first=True)

    def forward(self, images):
        return self.layer(images.transpose(1, 2).flatten(2))[0][:, -1]


class Attention(nn.Module):
    def __init__(self, width: int = 32):
        super().__init__()
        self.entry = nn.Linear(INPUTS, width)
        self.layer = nn.TransformerEncoderLayer(width, 4, 2 * width, batch_first=True)

    def forward(self, images):
        return self.layer(self.entry(images.transpose(1, 2).flatten(2))).mean(dim=1)


class Spectral(nn.Module):
    def __init__(self, width: int = 8):
        super().__init__()
        self.layer = nn.LazyLinear(width)

    def forward(self, inputs):
        return self.layer(torch.fft.rfft(inputs).abs())


def block(tokens, width, hidden):
    """Multiply-adds of a transformer block: four projections, the two products of attention, and the MLP."""
    return tokens * (4 * width**2 + 2 * tokens * width + 2 * width * hidden)


@pytest.mark.parametrize(
    ("backbone", "shape", "multiply_adds"),
    [
        (Recurrent, (2, 8, 8), STEPS * 4 * 32 * (INPUTS + 32) + 32),
        (lambda: Recurrent("GRU"), (2, 8, 8), STEPS * 3 * 32 * (INPUTS + 32) + 32),
        (Attention, (2, 8, 8), STEPS * INPUTS * 32 + block(STEPS, 32, 64) + 32),
        (
            lambda: Timm("vit_tiny_patch16_224"),
            (3, 224, 224),
            196 * 768 * 192 + 12 * block(197, 192, 768) + 192,
        ),
    ],
    ids=["LSTM", "GRU", "Transformer", "ViT"],
)
def test_fused_kernels_are_counted_as_by_hand(backbone, shape, multiply_adds):
    inputs = torch.rand(2, *shape)
    model = ModelSet(backbone, [Task("a")], 1, inputs).served([0])
    assert count_flops(model, inputs) == 2 * multiply_adds
    assert (torch.backends.mkldnn.enabled, torch.backends.mha.get_fastpath_enabled()) == (True, True)


@pytest.mark.parametrize(
    "backbone",
    [{"class_path": "Recurrent"}, {"class_path": "Recurrent", "cell": "GRU"}, {"class_path": "Attention"}],
)
def test_wide_costs_what_k_of_them_do(backbone):
    layer = {
        "groups": 3,
        "data": {"class_path": "Planted", "form": "pictures", "sizes": [2, 1], "rows": 32},
        "backbone": backbone | {"class_path": f"{__name__}.{backbone['class_path']}"},
        "trainer": {"max_epochs": 1},
    }
    grouped, wide = (train(method, layer, method=method)["flops"] for method in ("random", "wide"))
    assert wide == pytest.approx(grouped, rel=0.1)


def test_a_cost_that_cannot_be_counted_is_unknown_and_wide_matches_the_parameters(caplog):
    results = train("run", method="wide", backbone=f"{__name__}.Spectral", trainer={"max_epochs": 1})
    assert results["flops"] is None
    assert "FLOPs are unknown, since torch cannot count aten._fft_r2c" in caplog.text
    assert facts(StoredRun.load(Path("run")))["FLOPs per example"] == "unknown"
    assert results["parameters"] == pytest.approx(2 * (5 * 8 + 9 * 6), rel=0.05)
