import shutil

import numpy as np
import pytest
from PIL import Image

from mtg.data import Images
from mtg.errors import InputError

N = 30


@pytest.fixture
def root(tmp_path):
    (tmp_path / "photos" / "all").mkdir(parents=True)
    for number in range(N):
        Image.new("L", (9 + number, 12), number).save(tmp_path / "photos" / "all" / f"{number}.png")
    return tmp_path / "photos"


def labels(root, pattern="{}.png", numbers=range(N), name="labels.csv"):
    rows = "".join(f"{number % 2},{pattern.format(number)},{number / 2}\n" for number in numbers)
    (root.parent / name).write_text(f"odd,file,half\n{rows}")
    return str(root.parent / name)


def shades(examples):
    return examples.inputs[np.arange(len(examples.targets))][:, 0, 0, 0]


@pytest.mark.parametrize(
    "pattern", ["all/{}.png", "{}.png", "{}", "{}.PNG", ".\\all\\{}.png", "C:/photos/all/{}.png"]
)
def test_images_are_paired_with_their_rows(root, pattern):
    examples = Images(str(root), labels(root, pattern, range(N)[::-1]), size=8).examples
    assert [(task.name, task.kind) for task in examples.tasks] == [("odd", "binary"), ("half", "regression")]
    assert shades(examples).tolist() == (2 * examples.targets[:, 1]).tolist() == list(range(N))[::-1]


def test_a_zip_file_and_a_separate_test_table(root):
    archive = shutil.make_archive(root, "zip", root)
    test = labels(root, numbers=[0, 1], name="test.csv")
    examples = Images(archive, labels(root, numbers=range(2, N)), "h*", test_labels=test, size=8).examples
    assert [task.name for task in examples.tasks] == ["half"]
    assert shades(examples)[examples.splits["test"]].tolist() == [0, 1]


def test_absent_images_are_counted(root, caplog):
    (root / "all" / "3.png").unlink()
    examples = Images(str(root), labels(root), size=8).examples
    assert shades(examples).tolist() == (2 * examples.targets[:, 1]).tolist()
    assert "29 images present, of 30" in caplog.text


def test_bad_input_is_explained(root):
    def refused(message, *arguments, **settings):
        with pytest.raises(InputError, match=message):
            Images(*arguments, **settings).load()

    refused("--data.root DIR")
    refused("--data.labels FILE", str(root))
    refused("from 8 to 4,096", size=10_000)
    refused("does not exist", str(root / "nowhere"), labels(root))
    refused("row 32 of column 'file' lists all/0.png again", str(root), labels(root, numbers=[*range(N), 0]))
    refused("none of the images", str(root), labels(root, "x{}.png"), file_column="file")
    refused("No column", str(root), labels(root, "x{}.png"))
    refused("Did you mean 'file'", str(root), labels(root), file_column="files")
    shutil.copytree(root / "all", root / "more")
    refused("may mean all/0.png or more/0.png", str(root), labels(root))
