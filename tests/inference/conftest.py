import shutil

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import mtg
from mtg.data import Table
from tests.tiny import train

SPLITS = ["train", "train", "val", "test"]


@pytest.fixture(scope="session")
def frame():
    """Labels of every form that training reads in a way of its own."""
    random = np.random.default_rng(0)
    x = random.normal(size=(160, 2))
    return pd.DataFrame(
        {
            "x1": 500 + 80 * x[:, 0],
            "x2": x[:, 1],
            "zone": pd.Categorical(random.choice(["EU", "NA"], 160)),
            "split": SPLITS * 40,
            "drug": np.where(x[:, 0] > 0, "active", "inactive"),
            "pet": np.where(x[:, 1] > 0, "кошка", "собака"),
            "grade": np.array(["-", "++", "=A1"])[np.digitize(x[:, 1], [-0.5, 0.5])],
            "finding": random.choice(["1.0", "-1.0", "", "unread"], 160),
            "tags": random.choice(["a|b", "a", "b|c", "c"], 160),
            "score": 10 + x.sum(axis=1),
        },
        index=pd.Index([f"S-{row}" for row in range(160)], name="sample"),
    )


@pytest.fixture(scope="session")
def table_run(frame, tmp_path_factory):
    data = Table(
        frame,
        "drug,pet,grade,finding,tags,score",
        split_column="split",
        positive={"pet": "кошка"},
        label_map={"finding": {-1: "missing", "blank": "no"}},
        missing="unread,NA",
        batch_size=16,
    )
    folder = tmp_path_factory.mktemp("table") / "run"
    train(folder, data=data)
    return mtg.Run(folder)


@pytest.fixture(scope="session")
def image_run(tmp_path_factory):
    """A run on 12-bit images in a zip file, that file, and the labels."""
    folder = tmp_path_factory.mktemp("images")
    (folder / "scans").mkdir()
    for number in range(32):
        Image.fromarray(np.full((9, 9), 120 * number, np.uint16)).save(folder / f"scans/{number}.png")
    archive = shutil.make_archive(folder / "scans", "zip", folder, "scans")
    labels = pd.DataFrame(
        {"file": [f"{n}.png" for n in range(32)], "split": SPLITS * 8, "shade": np.arange(32) / 2}
    )
    labels.assign(bright=labels["shade"] > 8).to_csv(folder / "labels.csv", index=False)
    data = {"class_path": "Images", "root": archive, "labels": folder / "labels.csv", "split_column": "split"}
    backbone = {"class_path": "SmallResNet", "widths": [4]}
    train(folder / "run", data=data | {"size": 8}, backbone=backbone, method="mtl", trainer={"max_epochs": 1})
    return mtg.Run(folder / "run"), archive, pd.read_csv(folder / "labels.csv")
