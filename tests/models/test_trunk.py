from copy import deepcopy

import pytest
import torch
from torch import nn

import mtg
from mtg import InputError
from mtg.models import (
    Branch,
    DmtgResNet,
    EncoderDecoder,
    ResidualMLP,
    SmallResNet,
    Timm,
    TorchvisionResNet,
    Trunk,
    UNet,
)
from tests.tiny import train

IMAGES = {
    "groups": 3,
    "data": {"class_path": "Planted", "form": "pictures", "sizes": [1, 1, 1], "rows": 64},
    "backbone": {"class_path": "SmallResNet", "widths": [16, 16], "stride": 1},
    "trainer": {"max_epochs": 1},
}
GIVEN = {"method": "random", "trunk": "layers.1"}


@pytest.mark.parametrize(
    ("backbone", "layer", "shape"),
    [
        (SmallResNet, "layers.1", (3, 32, 32)),
        (SmallResNet, "layers.2.branch.1", (3, 32, 32)),  # inside a residual block, before a ReLU in place
        (lambda: DmtgResNet(4), "2", (3, 16, 16)),
        (lambda: ResidualMLP(8, blocks=2, bins=4), "blocks.0", (5,)),
        (lambda: UNet(4), "stages.1", (3, 20, 28)),
        (lambda: UNet(4), "stages", (3, 20, 28)),
        (EncoderDecoder, "encoder", (3, 32, 32)),
        (TorchvisionResNet, "layer2", (3, 32, 32)),
        (lambda: Timm("test_efficientnet"), "blocks.1", (3, 32, 32)),
        (lambda: Timm("test_convnext"), "stages.1", (3, 32, 32)),
        (lambda: Timm("test_vit"), "blocks.2", (3, 160, 160)),
    ],
)
def test_a_trunk_and_its_branches_answer_as_the_backbone_does(backbone, layer, shape):
    whole, inputs = backbone().eval(), torch.rand(2, *shape)
    expected = whole(inputs)
    trunk, branch = Trunk(deepcopy(whole), layer).eval(), Branch(deepcopy(whole), layer).eval()
    shared = trunk(inputs)
    for _ in range(2):
        torch.testing.assert_close(branch(shared), expected)
    sizes = [sum(weight.numel() for weight in part.parameters()) for part in (trunk, branch, whole)]
    assert 0 < sizes[0] == sizes[2] - sizes[1] < sizes[2]


def test_a_trunk_runs_and_is_stored_once_and_exports():
    apart, shared = train("apart", IMAGES, method="random", serve="one"), train("shared", IMAGES, GIVEN)
    pixels, first, second = 8 * 8, 2 * 16 * 3 * 9, 2 * 16 * 16 * 9
    assert apart["flops"] - shared["flops"] == 2 * (pixels * first + pixels // 4 * second)
    assert apart["parameters"] - shared["parameters"] == 2 * (first // 2 + second // 2 + 2 * 2 * 16)
    inputs, run = torch.rand(3, 3, 8, 8), mtg.Run("shared")
    torch.testing.assert_close(
        torch.export.load(run.export("m.pt2", "pt2")).module()(inputs), run.model(inputs)
    )


def test_a_frozen_trunk_keeps_its_weights_and_statistics():
    for name, epochs in (("short", 1), ("long", 2)):
        train(name, IMAGES, GIVEN, freeze_trunk=True, trainer={"max_epochs": epochs})
    short, long = (mtg.Run(name).model for name in ("short", "long"))
    torch.testing.assert_close(short.stem.state_dict(), long.stem.state_dict(), rtol=0, atol=0)
    assert not torch.equal(next(short.backbones.parameters()), next(long.backbones.parameters()))


@pytest.mark.parametrize("method", ["wide", "ensemble"])
def test_the_equal_cost_baselines_match_the_cost_with_a_trunk(method):
    flops = train("grouped", IMAGES, GIVEN)["flops"]
    assert train("baseline", IMAGES, GIVEN, method=method)["flops"] == pytest.approx(flops, rel=0.1)


class Fickle(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.unused = nn.Linear(2, 2), nn.Linear(2, 2)

    def forward(self, inputs):
        return nn.functional.dropout(self.first(inputs), 0.5, self.training)


@pytest.mark.parametrize(
    ("backbone", "layer", "message"),
    [
        (SmallResNet, "layer.1", "Did you mean 'layers.1'"),
        (TorchvisionResNet, "conv2", "could end at"),
        (Fickle, "first", "differs between training and evaluation"),
    ],
)
def test_a_trunk_that_cannot_be_cut_is_refused(backbone, layer, message):
    with pytest.raises(InputError, match=message):
        Trunk(backbone(), layer)


def test_freezing_needs_a_trunk():
    with pytest.raises(InputError, match="--trunk"):
        train("run", freeze_trunk=True)
