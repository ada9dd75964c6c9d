import shutil

import numpy as np
import pytest
from PIL import Image

from mtg.data import Images, PicturePreprocessor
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


@pytest.mark.parametrize("pattern", ["all/{}.png", "{}.png", "photos/all/{}.png", "/data/photos/all/{}.png"])
def test_a_zip_with_a_top_folder_is_read_as_when_unpacked(root, pattern):
    Image.new("L", (9, 9)).save(root / "cover.png")
    archive = shutil.make_archive(root.parent / "download", "zip", root.parent, "photos")
    assert shades(Images(archive, labels(root, pattern), size=8).examples).tolist() == list(range(N))


@pytest.mark.parametrize("header", ["file odd half\n", "30\nodd half\n", ""])
def test_a_list_with_spaces_and_any_header(root, header):
    (root.parent / "list.txt").write_text(header + "".join(f"{n}.png {n % 2}  {n / 2}\n" for n in range(N)))
    examples = Images(str(root), str(root.parent / "list.txt"), size=8).examples
    assert shades(examples).tolist() == (2 * examples.targets[:, 1]).tolist() == list(range(N))


def test_other_formats_are_read_and_other_files_are_counted(root, caplog):
    for number, suffix in enumerate(["tif", "bmp", "gif", "pgm"]):
        (root / f"all/{number}.png").unlink()
        Image.new("L", (9, 9), number).save(root / f"all/{number}.{suffix}")
    (root / "scan.dcm").write_text("DICM")
    examples = Images(str(root), labels(root, "{}"), file_column="file", size=8).examples
    assert shades(examples).tolist() == list(range(N))
    assert sum(len(names) for names, _ in examples.preprocessor.batches([root], 7)) == N
    assert "(1): scan.dcm" in caplog.text
    assert len(Images(str(root), labels(root, "{}"), size=8, legacy_reading=True).examples.targets) == N - 4


@pytest.mark.parametrize(
    ("suffix", "dtype", "step", "said"),
    [
        ("png", np.uint16, 128, "12-bit"),
        ("tif", np.uint16, 32, "10-bit"),
        ("tif", np.float32, 1 / 32, "0 to 1"),
    ],
)
def test_deep_images_share_one_scale_that_is_stored(root, caplog, suffix, dtype, step, said):
    for number in range(N):
        (root / f"all/{number}.png").unlink()
        Image.fromarray(np.full((9, 9), number * step, dtype)).save(root / f"all/{number}.{suffix}")
    with caplog.at_level("INFO", "mtg"):
        examples = Images(str(root), labels(root, f"{{}}.{suffix}"), size=8).examples
    assert said in caplog.text
    assert shades(examples).tolist() == [8 * number for number in range(N)]
    Image.fromarray(np.full((9, 9), 99 * step, dtype)).save("bright.tif")
    ((_, batch),) = examples.preprocessor.batches([root / f"all/3.{suffix}", "bright.tif"], 2)
    assert batch[:, 0, 0, 0].tolist() == [24, 255]
    assert "clipped: bright.tif" in caplog.text
    if said == "12-bit":
        assert shades(Images(str(root), labels(root), size=8, bit_depth=16).examples).max() == 14


def test_every_bad_image_is_named_in_one_run(root):
    for number in range(12):
        (root / f"all/{number}.png").write_bytes((root / f"all/{number}.png").read_bytes()[:45])
    for read in (
        Images(str(root), labels(root), size=8).load,
        lambda: list(PicturePreprocessor(8).batches([root], 2)),
    ):
        with pytest.raises(InputError, match="12 images") as raised:
            read()
        assert all(f"all/{number}.png" in str(raised.value) for number in range(12))
