import os

import pytest
import torch
from huggingface_hub.errors import LocalEntryNotFoundError
from torch.nn import functional

from mtg import InputError
from mtg.data import Task
from mtg.models import ConvStem, DmtgResNet, ModelSet, SmallResNet, Timm, TorchvisionResNet

TASKS = [Task("a", shares=(0.9, 0.1)), Task("b", "multiclass", ("x", "y", "z"))]
IMAGES = torch.rand(2, 3, 64, 64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    ("backbone", "features"), [(DmtgResNet, 14_400), (SmallResNet, 2048), (TorchvisionResNet, 512)]
)
def test_models_start_independently_near_the_constant_predictor(backbone, features):
    models = ModelSet(backbone, TASKS, 2, IMAGES)
    outputs = models(IMAGES)
    assert outputs.shape == (2, 2, 4)
    assert models.heads[0].in_features == features
    assert not torch.equal(*(next(network.parameters()) for network in models.backbones))
    assert outputs[..., 0].sigmoid().mean().item() == pytest.approx(0.1, abs=0.03)


def test_relu_after_the_pool_changes_nothing():
    network = DmtgResNet(4)
    convolve, normalise, _, _, block, _ = network
    published = functional.avg_pool2d(
        block(functional.max_pool2d(normalise(convolve(IMAGES)).relu(), 3, 2)), 2
    )
    torch.testing.assert_close(network(IMAGES), published)


def test_a_stem_runs_once_for_all_models():
    models, calls = ModelSet(SmallResNet, TASKS, 3, IMAGES, ConvStem(5, 2)), []
    models.stem.register_forward_hook(lambda *_: calls.append(1))
    assert models(IMAGES).shape == (2, 3, 4)
    assert len(calls) == 1


def test_pretrained_timm_weights_are_loaded():
    try:
        network = Timm("timm/resnet18.a1_in1k", pretrained=True)
    except (LocalEntryNotFoundError, OSError):
        if os.environ.get("CI"):
            raise
        pytest.skip("needs huggingface.co")
    assert network.eval()(IMAGES).shape == (2, 512)
    assert network[1].bn1.running_mean.any()


@pytest.mark.parametrize("backbone", [Timm, TorchvisionResNet])
def test_an_unknown_network_suggests_the_nearest(backbone):
    with pytest.raises(InputError, match="Did you mean 'resnet18'"):
        backbone("resnt18")
