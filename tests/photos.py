"""Tiny random image encoders of several families, and photos that they can learn in a second."""

from pathlib import Path

import numpy as np
import pandas as pd
import timm
import torch
import transformers
from PIL import Image

_VIT = {
    "hidden_size": 16,
    "num_hidden_layers": 4,
    "num_attention_heads": 2,
    "image_size": 32,
    "patch_size": 8,
}
_STAGES = {"hidden_sizes": [8, 8, 16, 16], "depths": [1, 1, 1, 1]}
FAMILIES = {
    "vit": _VIT | {"intermediate_size": 32},
    "dinov2": _VIT,
    "clip": {
        "vision_config": _VIT | {"intermediate_size": 32},
        "text_config": _VIT | {"intermediate_size": 8},
    },
    "resnet": _STAGES | {"embedding_size": 8},
    "convnext": _STAGES,
    "timm/test_vit": None,
    "timm/test_resnet": None,
    "timm/test_convnext": None,
    "timm/test_efficientnet": None,
}
MEAN = [0.3, 0.4, 0.5]
STD = [0.2, 0.25, 0.3]


def save_encoder(folder, family="vit", **changes):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        if family.startswith("timm/"):
            stated = {"mean": MEAN, "std": STD, "interpolation": "bicubic"}
            model = timm.create_model(family.removeprefix("timm/"), pretrained_cfg_overlay=stated)
            timm.models.save_for_hf(model, folder, safe_serialization=True)
        else:
            config = transformers.AutoConfig.for_model(family, **FAMILIES.get(family, _VIT) | changes)
            transformers.AutoModel.from_config(config).save_pretrained(folder)
            stated = {"image_mean": MEAN, "image_std": STD, "resample": Image.Resampling.BICUBIC, "size": 32}
            transformers.ViTImageProcessor(**stated).save_pretrained(folder)
    return str(folder)


def save_photos(folder, count=120):
    """Two tasks ask how red a photo is, and two how bright its left half is in blue."""
    random = np.random.default_rng(0)
    Path(folder).mkdir(exist_ok=True)
    red, blue = random.random((2, count))
    for number in range(count):
        pixels = random.integers(0, 40, (40, 48, 3))
        pixels[..., 0] += int(200 * red[number])
        pixels[:, :24, 2] += int(200 * blue[number])
        Image.fromarray(pixels.astype(np.uint8)).save(f"{folder}/{number}.png")
    labels = {"red": red > 0.5, "redder": red > 0.7, "blue": blue > 0.5, "bluer": blue > 0.7}
    pd.DataFrame({"file": [f"{number}.png" for number in range(count)], **labels}).to_csv(
        f"{folder}/labels.csv", index=False
    )
    return str(folder)


def settings(encoder, photos):
    return {
        "groups": 2,
        "data": {"root": photos, "labels": f"{photos}/labels.csv", "size": 32, "batch_size": 16},
        "backbone": {"name": encoder, "width": 16, "dropout": 0.0},
        "optimizer": {"lr": 0.02},
        "trainer": {"max_epochs": 4, "enable_progress_bar": False, "accelerator": "auto"},
    }
