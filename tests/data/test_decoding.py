import pickle
import struct
import zlib
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import numpy as np
import pytest
from PIL import Image

from mtg.data import PicturePreprocessor
from mtg.data.folders.store import Folder
from mtg.data.images import cache as image_cache
from mtg.data.images import rasters
from mtg.data.images.cache import cached_images
from mtg.data.images.decoding import IMAGES
from mtg.errors import InputError


def decoded(path):
    return next(PicturePreprocessor(8).batches([path], 1))[1][0].numpy()


@pytest.mark.parametrize(
    ("name", "mode", "colour", "expected"),
    [
        ("a.jpg", "L", 100, (100, 100, 100)),
        ("a.jpg", "CMYK", (0, 255, 255, 0), (255, 0, 0)),
        ("a.png", "I;16", 100 * 257, (100, 100, 100)),
        ("a.png", "RGBA", (255, 0, 0, 0), (255, 255, 255)),
        ("a.png", "LA", (0, 128), (127, 127, 127)),
        ("a.webp", "RGB", (10, 200, 30), (10, 200, 30)),
    ],
)
def test_every_mode_becomes_rgb(tmp_path, name, mode, colour, expected):
    Image.new(mode, (31, 17), colour).save(tmp_path / name, lossless=True)
    np.testing.assert_array_equal(decoded(tmp_path / name), np.broadcast_to(expected, (8, 8, 3)))


def test_exif_rotation_is_undone(tmp_path):
    upright = np.random.default_rng(0).integers(0, 256, (8, 8, 3), dtype=np.uint8)
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(upright)).save(tmp_path / "a.png", exif=exif)
    np.testing.assert_array_equal(decoded(tmp_path / "a.png"), upright)


def test_an_image_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(rasters, "MAX_PIXELS", 99)
    Image.new("L", (10, 10)).save(tmp_path / "a.png")
    with pytest.raises(InputError, match=r"a\.png has over 99 pixels"):
        decoded(tmp_path / "a.png")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MTG_CACHE", str(tmp_path / "cache"))
    (tmp_path / "images" / "b").mkdir(parents=True)
    for shade, name in enumerate(["a.png", "b/a.PNG", "c.png"]):
        Image.new("L", (20, 9), shade).save(tmp_path / "images" / name)
    for clutter in ("._a.png", "notes.txt"):
        (tmp_path / "images" / clutter).write_text("no image")
    (tmp_path / "images" / "b" / "loop").symlink_to(tmp_path / "images")
    return tmp_path / "images"


def cache(folder):
    return cached_images(Folder(folder, IMAGES), Folder(folder, IMAGES).names, 8)


def shades(cached):
    return cached[np.arange(3)][:, 0, 0, 0].tolist()


def test_a_folder_streams_in_sorted_order(folder):
    batches = list(PicturePreprocessor(8).batches([folder], 2))
    assert [names for names, _ in batches] == [[f"{folder}/a.png", f"{folder}/b/a.PNG"], [f"{folder}/c.png"]]
    np.testing.assert_array_equal(
        np.concatenate([batch for _, batch in batches]), cache(folder)[np.arange(3)]
    )


def test_the_cache_is_built_once_however_many_ask(folder, monkeypatch):
    monkeypatch.setattr(image_cache, "_write", decode := Mock(wraps=image_cache._write))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(shades, pool.map(cache, [folder] * 4))) == [[0, 1, 2]] * 4
    assert decode.call_count == 1


def test_a_changed_image_replaces_the_cache(folder):
    old = cache(folder)
    Image.new("L", (50, 50), 9).save(folder / "c.png")
    assert shades(cache(folder)) == [0, 1, 9]
    assert not old.path.exists()


def test_a_cut_cache_is_built_again(folder):
    path = cache(folder).path
    path.write_bytes(path.read_bytes()[:-5])
    assert shades(cache(folder)) == [0, 1, 2]


def test_a_failed_build_names_the_image_and_leaves_nothing(folder, tmp_path):
    (folder / "c.png").write_bytes((folder / "c.png").read_bytes()[:45])
    with pytest.raises(InputError, match=r"images/c\.png cannot be read"):
        cache(folder)
    assert not list(tmp_path.glob("cache/*/*npy*"))


def test_a_pickle_holds_no_pixels(folder):
    cached = cache(folder)
    assert len(pickle.dumps(cached)) < 3 * 8 * 8 * 3
    assert shades(pickle.loads(pickle.dumps(cached))) == [0, 1, 2]


def test_a_cache_that_cannot_be_written_is_explained(folder, monkeypatch):
    monkeypatch.setenv("MTG_CACHE", str(folder / "notes.txt"))
    with pytest.raises(InputError, match="Set MTG_CACHE"):
        cache(folder)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_deep_image_is_turned_upright(tmp_path, name):
    upright = np.random.default_rng(0).integers(0, 2**16, (8, 8), dtype=np.uint16)
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(upright)).save(tmp_path / name, exif=exif)
    np.testing.assert_array_equal(decoded(tmp_path / name)[..., 0], upright >> 8)


def test_deep_colour_keeps_its_low_bits(tmp_path):
    def chunk(kind, content):
        return (
            struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))
        )

    pixels = np.random.default_rng(0).integers(0, 4096, (8, 8, 3)).astype(">u2")
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 8, 8, 16, 2, 0, 0, 0))
    content = chunk(b"IDAT", zlib.compress(b"".join(b"\0" + row.tobytes() for row in pixels)))
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + header + content + chunk(b"IEND", b""))
    assert image_cache.measured_range(Folder(tmp_path, IMAGES), ["a.png"]) == (0, 4096)
    ((_, batch),) = PicturePreprocessor(8, [0, 4096]).batches([tmp_path / "a.png"], 1)
    np.testing.assert_array_equal(batch[0], pixels >> 4)
    np.testing.assert_array_equal(decoded(tmp_path / "a.png"), pixels >> 8)
