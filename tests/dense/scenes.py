"""A tiny folder with every kind of per-pixel task, and the settings that train on it."""

from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image

HEIGHT, WIDTH, COUNT = 18, 26, 30
MAPS = {
    "parts": {"kind": "segmentation", "classes": ["sky", "wall", "floor"], "first_class": 1, "ignore": 0},
    "depth": {"kind": "depth", "scale": 0.001},
    "normal": "normals",
    "flow": {"kind": "pixel_regression", "channels": 2, "ignore": "nan"},
}


def write_scenes(root, count=COUNT):
    """Every label follows from the pixel's colour. Every fifth image lacks its depth."""
    root, random, rows = Path(root), np.random.default_rng(0), []
    for folder in ("image", *MAPS):
        (root / folder).mkdir(parents=True)
    for number in range(count):
        coarse = Image.fromarray(random.integers(0, 256, (3, 4, 3), dtype=np.uint8))
        pixels = np.asarray(coarse.resize((WIDTH, HEIGHT), Image.Resampling.BILINEAR))
        known, name = random.random((HEIGHT, WIDTH)) > 0.1, f"scene{number:02}"
        Image.fromarray(pixels).save(root / f"image/{name}.png")
        Image.fromarray(((pixels.argmax(-1) + 1) * known).astype(np.uint8)).save(root / f"parts/{name}.png")
        if number % 5:
            millimetres = (1000 + 20.0 * pixels[..., 0]) * known
            Image.fromarray(millimetres.astype(np.uint16)).save(root / f"depth/{name}.png")
        normals = pixels - [127.5, 127.5, -20]
        normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
        np.save(root / f"normal/{name}.npy", normals * known[..., None])
        np.save(root / f"flow/{name}.npy", np.where(known[..., None], pixels[..., 1:] / 10 + 50, np.nan))
        split = "train" if number < count - 14 else "val" if number < count - 9 else "test"
        rows.append({"file": name, "split": split, "odd": "yes" if number % 2 else "no"})
    pd.DataFrame(rows).to_csv(root / "splits.csv", index=False)
    return root


def settings(root, **data):
    return {
        "groups": 2,
        "data": {"class_path": "Dense", "root": str(root), "maps": MAPS, "batch_size": 4, **data},
        "backbone": {"class_path": "UNet", "width": 4, "levels": 2, "convolutions": 1},
        "optimizer": {"lr": 0.05},
        "trainer": {
            "max_epochs": 1,
            "enable_progress_bar": False,
            "accelerator": "cpu",
            "precision": "32-true",
        },
    }
