import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from mtg.data import Dense, Examples, MapAugmentation, MapLabels, NYUv2, Task
from mtg.data.batch import Batch
from mtg.data.dense.maps import resized
from mtg.errors import InputError
from mtg.models import ModelSet, UNet
from tests.dense.scenes import COUNT, HEIGHT, MAPS, WIDTH

ALL = np.arange(COUNT)


def labels_of(root, maps=MAPS, **settings):
    data = Dense(str(root), maps, **settings)
    return {task.name: own[ALL] for task, own in zip(data.tasks, data.examples.labels.values, strict=True)}


def test_files_become_labels_in_the_users_units(scenes):
    labels, pixels = labels_of(scenes), np.asarray(Image.open(scenes / "image/scene01.png"))
    known = np.asarray(Image.open(scenes / "parts/scene01.png")) > 0
    assert list(labels) == [*MAPS, "odd"]
    for name in MAPS:
        assert (np.isfinite(labels[name][1]).all(axis=-1) == known).all()
    assert (labels["parts"][1, known, 0] == pixels.argmax(-1)[known]).all()
    np.testing.assert_allclose(labels["depth"][1, known, 0], 1 + 0.02 * pixels[known, 0], rtol=1e-6)
    assert np.isnan(labels["depth"][::5]).all()
    assert labels["odd"].tolist() == [0, 1] * 15
    assert [len(rows) for rows in Dense(str(scenes), MAPS).examples.splits.values()] == [16, 5, 9]


def test_palettes_masks_named_values_and_normals_as_png(own_scenes):
    expected = labels_of(own_scenes)
    for folder in ("palette", "valid", "rgb"):
        (own_scenes / folder).mkdir()
    for path in (own_scenes / "parts").iterdir():
        classes = np.asarray(Image.open(path))
        image = Image.fromarray(classes * 80)
        image.putpalette(bytes(np.random.default_rng(0).integers(0, 256, 768, dtype=np.uint8)))
        image.save(own_scenes / "palette" / path.name)
        Image.fromarray(classes > 0).save(own_scenes / "valid" / path.name)
        normals = np.load(own_scenes / "normal" / f"{path.stem}.npy")
        Image.fromarray(np.rint(127.5 * normals + 127.5).astype(np.uint8)).save(
            own_scenes / "rgb" / path.name
        )
    maps = {
        "palette": {"kind": "segmentation", "classes": {80: "a", "160": "b", 240: "c"}, "mask": "valid"},
        "flow": {"kind": "pixel_regression", "channels": 2, "mask": "valid"},
        "rgb": "normals",
    }
    labels = labels_of(own_scenes, maps)
    np.testing.assert_array_equal(labels["palette"], expected["parts"])
    np.testing.assert_array_equal(labels["flow"], expected["flow"])
    np.testing.assert_allclose(labels["rgb"], expected["normal"], atol=0.01)


def test_resizing_invents_no_class_and_averages_only_known_numbers(scenes):
    small, full = labels_of(scenes, size=13), labels_of(scenes)
    for name in ("parts", "depth", "normal"):
        np.testing.assert_array_equal(small[name], full[name][:, 1::2, 1::2])
    values = np.array([[1, np.nan, 5, 5], [2, 6, 5, np.nan]], np.float32)[..., None]
    np.testing.assert_allclose(resized(values, (1, 2), interpolates=True).ravel(), [3, np.nan])


def test_a_zip_file_split_folders_and_drawn_splits(own_scenes, tmp_path):
    (own_scenes / "splits.csv").unlink()
    archive = shutil.make_archive("all", "zip", tmp_path, "scenes")
    np.testing.assert_array_equal(labels_of(archive)["flow"], labels_of(own_scenes)["flow"])
    assert [len(rows) for rows in Dense(archive, MAPS).examples.splits.values()] == [22, 4, 4]
    for split in ("train", "test"):
        shutil.copytree(own_scenes, tmp_path / "split" / split)
    data = Dense("split", MAPS)
    assert data.examples.splits["test"].tolist() == list(range(COUNT, 2 * COUNT))
    assert len(data.examples.splits["val"]) == 4


def test_the_cache_notices_a_changed_or_a_new_map(own_scenes):
    before = Dense(str(own_scenes), MAPS).fingerprint
    shutil.copy(own_scenes / "depth/scene01.png", own_scenes / "depth/scene00.png")
    np.save(own_scenes / "flow/scene02.npy", np.ones((HEIGHT, WIDTH, 2), np.float32))
    labels = labels_of(own_scenes)
    np.testing.assert_array_equal(labels["depth"][0], labels["depth"][1])
    assert (labels["flow"][2] == 1).all()
    assert Dense(str(own_scenes), MAPS).fingerprint["labels"] != before["labels"]


def filled(value, *channels, dtype=np.uint8):
    return np.full((HEIGHT, WIDTH, *channels), value, dtype)


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        (
            "parts/scene03.png",
            np.ones((9, 13), np.uint8),
            "scene03.png: The map has 9×13 pixels, and its image 18×26",
        ),
        (
            "parts/scene03.png",
            filled(255),
            "scene03.png: It holds 255, in 100.0% of its pixels, and the classes of 'parts' are 1 to 3",
        ),
        (
            "parts/scene03.png",
            filled([200, 0, 0], 3),
            "a colour picture, of #c80000. Give `classes` by colour",
        ),
        ("parts/scene03.npy", filled(1), "differ only in their suffix"),
        ("depth/scene00.jpg", filled(1), "JPEG changes a map's values"),
        ("depth/scene00.npy", filled(np.nan, dtype=float), "holds nan, and is neither masked nor ignored"),
        ("depth/scene00.npy", filled(-1, dtype=float), "scene00.npy: Task 'depth' has the depth -0.001"),
        ("depth/scene03.png", filled([200, 0, 0], 3), "It has 3 channels, and 'depth' takes 1"),
        ("flow/scene03.npy", filled(np.inf, 2, dtype=float), "holds inf"),
        ("flow/scene03.npy", np.ones((2, HEIGHT, WIDTH)), "Put its channels last"),
        ("normal/scene03.npy", filled(3, 3, dtype=float), "a normal of length 5.2"),
        ("image/scene03.png", None, "scene03.png cannot be read"),
        ("parts/scene03.png", None, "scene03.png cannot be read"),
    ],
)
def test_a_bad_file_is_named(own_scenes, name, values, message):
    path = own_scenes / name
    if values is None:
        path.write_text("not an image")
    elif path.suffix == ".npy":
        np.save(path, values)
    else:
        Image.fromarray(values).save(path)
    with pytest.raises(InputError, match=message):
        labels_of(own_scenes, size=13)


@pytest.mark.parametrize(
    ("maps", "message"),
    [
        ({}, "No per-pixel task is set.*depth, flow, image, normal, parts"),
        ({"parts": "segmentation"}, "needs `classes`"),
        ({"parts": "binary"}, "kind must be segmentation"),
        ({"parts": {"kind": "segmentation", "clases": 3}}, "Did you mean 'classes'"),
        ({"parts": {"kind": "segmentation", "classes": 3, "ignore": 0}}, "set first_class to 1"),
        ({"parts": {"kind": "segmentation", "classes": 10**9}}, "a number from 2 to 2,048"),
        ({"parts": {"kind": "depth", "classes": 3}}, "classes does not apply to depth"),
        ({"parts": {"kind": "depth", "ignore": [0, 1, 2, 3]}}, "'parts' has no valid pixel"),
        ({"parts": {"kind": "depth", "ignore": [0, 1, 2]}}, "the same label at every valid pixel"),
        ({"parts": {"kind": "depth", "ignore": "void"}}, "ignore must be a number"),
        ({"height": "depth"}, "no maps in a folder 'height'"),
        ({"parts": {"kind": "depth", "mask": "depth"}}, "depth has no mask for parts/scene00.png"),
    ],
)
def test_bad_settings_are_named(scenes, maps, message):
    with pytest.raises(InputError, match=message):
        labels_of(scenes, maps)


def test_too_many_outputs_are_refused_before_any_is_made(scenes):
    many = {"parts": {"kind": "segmentation", "classes": 2000}}
    with pytest.raises(InputError, match="512×512 pixels with 2,000 outputs each"):
        labels_of(scenes, many, size=[512, 512])
    task = Task("parts", "segmentation", tuple(map(str, range(2000))))
    models = ModelSet(lambda: UNet(2, 2, 1), [task], 3, torch.zeros(2, 3, 8, 8))
    with pytest.raises(InputError, match="256×256 pixels with 6,000 outputs each"):
        models(torch.zeros(1, 3, 256, 256))


def test_arrays_of_a_users_own_source_are_checked():
    splits = {"train": np.arange(4), "val": np.arange(4, 8), "test": np.arange(8, 9)}
    for values, message in [
        (np.full((9, 8, 8), 2), "has the label 2"),
        (np.zeros((9, 8, 8, 3)), "height, width, 1"),
    ]:
        with pytest.raises(InputError, match=message):
            Examples([Task("parts", "segmentation", ("a", "b"))], np.zeros(9), MapLabels([values]), splits)


@pytest.mark.parametrize(("label", "normal", "classes"), [("label", True, 13), ("label_7", False, 7)])
def test_the_mtan_layout_reports_on_val_and_chooses_on_a_part_of_train(label, normal, classes):
    random = np.random.default_rng(0)
    for split, count in (("train", 10), ("val", 3)):
        for number in range(count):
            arrays = {
                "image": random.random((8, 12, 3)),
                label: random.integers(-1, classes, (8, 12)).astype(np.float32),
                "depth": random.integers(0, 5, (8, 12, 1)).astype(np.float32),
            } | ({"normal": np.eye(4, 3)[random.integers(0, 4, (8, 12))]} if normal else {})
            for folder, values in arrays.items():
                Path("data", split, folder).mkdir(parents=True, exist_ok=True)
                np.save(f"data/{split}/{folder}/{number}.npy", values)
    data = NYUv2("data", val_fraction=0.4)
    assert [task.outputs for task in data.tasks] == [classes, 1, 3][: 2 + normal]
    assert data.tasks[1].std == 1
    assert data.examples.splits["test"].tolist() == [10, 11, 12]
    assert len(data.examples.splits["val"]) == 4
    np.testing.assert_allclose(data.examples.inputs[np.array([12])][0] / 255, arrays["image"], atol=0.002)


def test_augmentation_moves_images_and_maps_together():
    torch.manual_seed(0)
    rows, columns = torch.meshgrid(torch.arange(20.0), torch.arange(30.0), indexing="ij")
    images = torch.stack([rows, columns, rows]).expand(64, -1, -1, -1) / 30
    place = torch.stack([rows, columns], dim=-1).expand(64, -1, -1, -1)
    normals, flags = torch.tensor([0.6, 0.8, 0]).expand(64, 20, 30, 3), torch.ones(64)
    depth = Task("depth", "depth", mean=2.0, std=0.5)
    tasks = [
        Task("place", "pixel_regression", options={"channels": 2}),
        Task("n", "normals"),
        depth,
        Task("flag"),
    ]
    batch = Batch(images, (place, normals, torch.full((64, 20, 30, 1), (3 - 2) / 0.5), flags))
    for zoom in (1, 1.5):
        varied, targets = MapAugmentation(flip=True, shift=2, zoom=zoom).apply_to_batch(batch, tasks)
        known, seen = targets[0].isfinite().all(dim=-1), varied.permute(0, 2, 3, 1)[..., :2] * 30
        assert 0.8 < known.float().mean() < 1
        assert (seen - targets[0])[known].abs().max() <= (0.5001 if zoom > 1 else 1e-4)
        slope = seen[:, 10, 16, 1] - seen[:, 10, 15, 1]  # −1/zoom where the image is mirrored
        assert 16 < (slope < 0).sum() < 48
        torch.testing.assert_close(
            targets[1][:, 10, 15, :2], torch.stack([0.6 * slope.sign(), 0.8 * flags], 1)
        )
        torch.testing.assert_close(targets[2][:, 10, 15, 0] * 0.5 + 2, 3 * slope.abs(), atol=1e-3, rtol=0)
        assert slope.abs().min() == pytest.approx(1 / zoom, abs=0.03)
        assert targets[3] is flags
