"""Any image model of Hugging Face or timm is cut into parts that equal the whole, or is refused with the fix."""

import json
import os
import sys
from pathlib import Path

import pytest
import timm
import torch
import transformers

from mtg.errors import InputError
from mtg.files import hub
from mtg.models import ImageEncoder
from mtg.models.vision import summary_of
from tests import texts
from tests.photos import FAMILIES, MEAN, STD, save_encoder


def whole_features(name, images, mean, std):
    """By each library's own way to load and run the model."""
    images = (images - torch.tensor(mean)[:, None, None]) / torch.tensor(std)[:, None, None]
    config = transformers.AutoConfig.from_pretrained(name)
    if config.model_type == "timm_wrapper":
        size = {"img_size": images.shape[-1]} if "vit" in config.architecture else {}
        source = "local-dir" if Path(name).is_dir() else "hf-hub"
        return timm.create_model(f"{source}:{name}", pretrained=True, **size).eval().forward_features(images)
    model = transformers.AutoModel.from_pretrained(name)
    options = {"interpolate_pos_encoding": True} if config.model_type in ("vit", "clip") else {}
    return getattr(model, "vision_model", model)(images, **options).last_hidden_state


@torch.no_grad()
def check_parts(name, size, mean, std):
    images = torch.rand(2, 3, size, size)
    whole = whole_features(name, images, mean, std)
    frozen = ImageEncoder(name)
    torch.testing.assert_close(frozen.frozen(images)[1], summary_of(whole), atol=1e-4, rtol=0)
    cut = ImageEncoder(name, fine_tune=2)
    torch.testing.assert_close(cut.trained.blocks(cut.frozen(images)[1]), whole, atol=1e-4, rtol=0)
    assert frozen(images).shape == cut(images).shape == (2, 128)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_parts_give_the_features_of_the_whole_at_another_size(family):
    name = save_encoder(Path("encoder").absolute(), family)
    check_parts(name, 64, MEAN, STD)
    assert hub.image_preprocessing(name).interpolation == "bicubic"


IMAGENET = ([0.485, 0.456, 0.406], [0.229, 0.224, 0.225])
LARGE = pytest.mark.skipif("MTG_TEST_HUB" not in os.environ, reason="downloads 550 MB: set MTG_TEST_HUB")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "scale"),
    [
        ("facebook/dinov2-small", IMAGENET),
        ("timm/resnet18.a1_in1k", IMAGENET),
        pytest.param("timm/resnet50.a1_in1k", IMAGENET, marks=LARGE),
        pytest.param("microsoft/resnet-50", IMAGENET, marks=LARGE),
        pytest.param("google/vit-base-patch16-224", ([0.5] * 3, [0.5] * 3), marks=LARGE),
    ],
)
def test_so_do_those_of_a_pretrained_model(name, scale):
    check_parts(name, 112, *scale)


def test_a_name_of_timm_needs_no_prefix_and_no_tag():
    assert hub.located_image_model("resnet50") == hub.located_image_model("timm/resnet50.a1_in1k")


def test_a_model_that_does_not_state_its_scale_gets_a_warning(warned):
    name = save_encoder(Path("encoder").absolute())
    Path(name, "preprocessor_config.json").unlink()
    assert hub.image_preprocessing(name)[:2] == IMAGENET
    assert "does not say how it scales images" in warned()


@pytest.mark.parametrize(
    ("family", "arguments", "size", "message"),
    [
        ("vit", {}, 36, "patches of 8 pixels, which do not fill 36×36. Set --data.size to 32 or 40"),
        ("timm/test_vit", {}, 40, "Set --data.size to 32 or 48"),
        ("convnext", {}, 8, "cannot take images of 8×8 pixels.*Set --data.size to 32"),
        ("vit", {"fine_tune": 4}, 32, "has 3 blocks to train"),
        ("vit", {"dropout": 1}, 32, "backbone.dropout must be"),
        ("vit_mae", {}, 32, "other features each time"),
    ],
)
def test_what_a_model_cannot_do_is_named_with_the_fix(family, arguments, size, message):
    with pytest.raises(InputError, match=message):
        ImageEncoder(save_encoder(Path("encoder").absolute(), family), **arguments)(
            torch.rand(2, 3, size, size)
        )


def test_a_text_model_and_a_wrong_name_are_refused():
    with pytest.raises(InputError, match="bert model, which is not one for images"):
        ImageEncoder(texts.save_encoder(Path("encoder").absolute()))
    with pytest.raises(InputError, match="Without a network, give a folder"):
        ImageEncoder("./no/such/folder")


@pytest.mark.parametrize("package", ["timm", "transformers"])
def test_a_missing_extra_is_named(package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(InputError, match=r"\[vision\]"):
        ImageEncoder()


def test_a_model_that_brings_its_own_code_is_not_run():
    Path("model").mkdir()
    Path("model/own.py").write_text("open('ran', 'w')")
    Path("model/config.json").write_text(
        json.dumps({"model_type": "own", "auto_map": {"AutoConfig": "own.Config"}})
    )
    with pytest.raises(InputError, match="needs code of its own"):
        ImageEncoder("model")
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    "asked", [{"architecture": "local-dir:."}, {"model_args": {"checkpoint_path": "weights"}}]
)
def test_a_stored_config_cannot_make_timm_open_a_file(asked):
    with pytest.raises(InputError, match="further files"):
        hub.empty_model({"model_type": "timm_wrapper", "architecture": "test_vit"} | asked)


def test_no_kernel_comes_from_the_hub():
    name = save_encoder(Path("encoder").absolute())
    config = json.loads(Path(name, "config.json").read_text()) | {"attn_implementation": "no-such/kernel"}
    Path(name, "config.json").write_text(json.dumps(config))
    model = hub.load_model(name)
    assert not model.use_kernels
    assert model.config._attn_implementation == "sdpa"
