import pytest
import torch
from torch import nn

from mtg.classes import build
from mtg.data import Task
from mtg.errors import InputError
from mtg.models import EncoderDecoder, ModelSet, UNetDecoder

TASKS = [Task("depth", "depth"), Task("indoors")]


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("mobilenet_v3_small", {}),
        ("shufflenet_v2_x0_5", {}),
        ("timm/test_resnet", {}),
        ("timm/test_vit", {"dynamic_img_size": True, "dynamic_img_pad": True}),
    ],
)
def test_named_encoders_answer_each_pixel_of_an_odd_size_and_use_every_weight(name, arguments):
    images = torch.rand(2, 3, 45, 70)
    models = ModelSet(lambda: EncoderDecoder(name, width=2, encoder_args=arguments), TASKS, 1, images)
    (depth,), (indoors,) = models(images)
    assert (depth.shape, indoors.shape) == ((2, 45, 70, 1), (2, 1))
    (depth.sum() + indoors.sum()).backward()
    assert [name for name, weight in models.named_parameters() if weight.grad is None] == []


class Pyramid(nn.Module):
    def __init__(self, width: int = 2):
        super().__init__()
        self.layer = nn.Conv2d(3, width, 1)

    def forward(self, images):
        return {"fine": self.layer(images), "coarse": self.layer(images[..., ::2, ::2])}


class Finest(nn.Module):
    def forward(self, maps):
        return maps[0]


def test_a_users_encoder_and_decoder_are_given_by_class_path():
    parts = {
        "encoder": {"class_path": f"{__name__}.Pyramid", "init_args": {"width": 5}},
        "decoder": {"class_path": f"{__name__}.Finest"},
    }
    backbone = build({"class_path": "mtg.models.EncoderDecoder", "init_args": parts}, nn.Module)
    assert backbone(torch.zeros(1, 3, 6, 8)).shape == (1, 5, 6, 8)
    assert EncoderDecoder(Pyramid(), decoder=UNetDecoder(3, 1))(torch.zeros(2, 3, 6, 8)).shape == (2, 3, 6, 8)


@pytest.mark.parametrize(
    ("backbone", "message"),
    [
        (lambda: EncoderDecoder("resnet81"), "Did you mean 'resnet1"),
        (lambda: EncoderDecoder("vit_b_16"), "Use timm's"),
        (lambda: EncoderDecoder(Pyramid(), pretrained=True), "given by name"),
        (nn.Flatten, "Use UNet or EncoderDecoder"),
    ],
)
def test_an_unsuitable_backbone_is_named(backbone, message):
    with pytest.raises(InputError, match=message):
        ModelSet(backbone, TASKS, 1, torch.zeros(2, 3, 8, 8))
