import shutil
import sys
from unittest.mock import Mock

import numpy as np
import pytest
from PIL import Image

from mtg.data import CelebA
from mtg.data.images import celeba
from mtg.errors import InputError

ATTRIBUTES = [*celeba.NINE.split(","), "Young"]
NAMES = [f"{number:06}.jpg" for number in range(1, 15)]
LABELS = np.random.default_rng(0).choice([-1, 1], (14, 10))
SPLIT = [0] * 6 + [1] * 5 + [2] * 3
ATTR, PARTITION, IMAGES = "list_attr_celeba.txt", "list_eval_partition.txt", "img_align_celeba"


@pytest.fixture
def root(tmp_path):
    root = tmp_path / "data"
    (root / IMAGES).mkdir(parents=True)
    for shade, name in enumerate(NAMES):
        Image.new("RGB", (18, 22), (shade * 10,) * 3).save(root / IMAGES / name)
    rows = "".join(
        f"{name} {' '.join(f'{value:2}' for value in row)}\n" for name, row in zip(NAMES, LABELS, strict=True)
    )
    (root / ATTR).write_text(f"14\n{' '.join(ATTRIBUTES)} \n{rows}")
    (root / PARTITION).write_text(
        "".join(f"{name} {split}\n" for name, split in zip(NAMES, SPLIT, strict=True))
    )
    return root


def load(root, **settings):
    return CelebA(str(root), size=8, **settings).examples


def edit(path, change):
    path.write_bytes(change(path.read_text()).encode())


def move(root, folder, *names):
    (root / "moving").mkdir()
    for name in names:
        (root / name).rename(root / "moving" / name)
    (root / "moving").rename(root / folder)


def official(root):
    for folder, name in {"Anno": ATTR, "Eval": PARTITION, "Img": IMAGES}.items():
        move(root, folder, name)


def zipped(root):
    shutil.make_archive(root / IMAGES, "zip", root, IMAGES)
    for name in NAMES[3:]:  # as an interrupted unpacking leaves it
        (root / IMAGES / name).unlink()


def kaggle(root):
    move(root, IMAGES, IMAGES)
    for name, header, skip in [(ATTR, ATTRIBUTES, 2), (PARTITION, ["partition"], 0)]:
        rows = [["image_id", *header], *map(str.split, (root / name).read_text().splitlines()[skip:])]
        (root / name).with_suffix(".csv").write_text("\n".join(map(",".join, rows)), encoding="utf-8-sig")
        (root / name).unlink()


LAYOUTS = {
    "flat": lambda root: None,
    "official": official,
    "torchvision": lambda root: move(root, "celeba", ATTR, PARTITION, IMAGES),
    "zipped": zipped,
    "kaggle": kaggle,
    "zero and one": lambda root: edit(root / ATTR, lambda text: text.replace("-1", "0")),
    "windows": lambda root: edit(root / ATTR, lambda text: text.replace("\n", "\r\n")),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_examples(root, layout):
    LAYOUTS[layout](root)
    examples = load(root)
    assert [task.name for task in examples.tasks] == ATTRIBUTES[:9]
    np.testing.assert_array_equal(examples.targets, LABELS[:, :9] == 1)
    assert examples.inputs[np.arange(14)][:, 0, 0, 0].tolist() == list(range(0, 140, 10))
    assert [rows.tolist() for rows in examples.splits.values()] == [
        [*range(6)],
        [*range(6, 11)],
        [11, 12, 13],
    ]


def test_absent_images_are_counted(root, caplog):
    (root / IMAGES / NAMES[0]).unlink()
    np.testing.assert_array_equal(load(root).targets, LABELS[1:, :9] == 1)
    assert "13 images present, of 14" in caplog.text


def test_only_the_nine_tasks_on_the_whole_official_split_are_comparable(root, monkeypatch):
    def claim(**settings):
        examples = load(root, **settings)
        return examples.benchmark, examples.comparable

    assert claim() == ("celeba9", False)
    monkeypatch.setattr(celeba, "OFFICIAL_SPLIT", (6, 5, 3))
    assert claim() == ("celeba9", True)
    assert claim(attributes="*") == (None, False)
    edit(root / PARTITION, lambda text: text.replace("1.jpg 0", "1.jpg 1").replace("7.jpg 1", "7.jpg 0"))
    assert claim() == ("celeba9", False)


def test_attributes_are_chosen_by_name_or_glob(root):
    np.testing.assert_array_equal(load(root, attributes="Young,*_Hair").targets, LABELS[:, [9, 1, 2, 3]] == 1)
    with pytest.raises(InputError, match="Did you mean 'Goatee'"):
        load(root, attributes=["goate"])


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (ATTR, lambda _: "<!DOCTYPE html><title>Quota exceeded</title>", "is a web page"),
        (ATTR, lambda text: text[: text.index(NAMES[9])], "lists 9 images, and its count line says 14"),
        (ATTR, lambda text: text[:-4], "line 16 has 9 values"),
        (ATTR, lambda text: text.replace("-1", "x", 1), "has 'x'"),
        (ATTR, lambda text: text.replace("-1", "0", 1), "both -1 and 0"),
        (ATTR, lambda text: text.replace(NAMES[1], NAMES[0]), "line 4 lists 000001.jpg again"),
        (PARTITION, lambda text: text[: text.index(NAMES[9])], "does not list 000010.jpg"),
        (PARTITION, lambda text: text.replace(" 2", " 3"), "line 12 has '3'"),
    ],
)
def test_a_faulty_list_is_explained(root, name, change, message):
    edit(root / name, change)
    with pytest.raises(InputError, match=message):
        load(root)


def test_missing_parts_are_explained(root):
    with pytest.raises(InputError, match=r"--data\.root DIR"):
        CelebA().load()
    with pytest.raises(InputError, match="does not exist"):
        load(root / "nowhere")
    with pytest.raises(InputError, match="holds no list_attr_celeba"):
        load(root / IMAGES)
    shutil.rmtree(root / IMAGES)
    with pytest.raises(InputError, match="none of the listed images"):
        load(root)
    (root / f"{IMAGES}.zip").write_text("<html>Quota exceeded")
    with pytest.raises(InputError, match="zip is a web page"):
        load(root)


def test_the_download_runs_only_when_asked_and_needed(root, tmp_path, monkeypatch):
    torchvision = Mock()
    fetch = torchvision.datasets.CelebA
    monkeypatch.setitem(sys.modules, "torchvision", torchvision)
    monkeypatch.setitem(sys.modules, "gdown", Mock())
    fetch.side_effect = RuntimeError("quota")
    with pytest.raises(InputError, match="could not be downloaded"):
        load(tmp_path / "new", download=True)
    fetch.side_effect = lambda folder, download: shutil.copytree(root, f"{folder}/celeba")
    with pytest.raises(InputError, match="holds no list_attr_celeba"):
        load(tmp_path / "new")
    for _ in range(2):
        assert len(load(tmp_path / "new", download=True).targets) == 14
    assert fetch.call_count == 2


def test_the_real_sample(shared, monkeypatch):
    monkeypatch.setattr(celeba, "cached_images", Mock())
    examples = load(shared / "celeba")
    assert [len(rows) for rows in examples.splits.values()] == [12_000, 3_000, 3_000]
    majority = examples.targets[examples.splits["train"]].mean(0) > 0.5
    assert 100 * (examples.targets[examples.splits["test"]] != majority).mean(0).sum() == pytest.approx(102.0)
