"""Masks and rasters as people publish them."""

import io
import struct
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageOps

import mtg
from mtg.data import Dense
from mtg.data.batch import Batch
from mtg.data.dense.augmentation import MapAugmentation
from mtg.data.images import rasters
from mtg.data.images.preprocessor import PicturePreprocessor
from mtg.errors import InputError
from tests.conftest import CASES

MILLIMETRES = {"depth": {"kind": "depth", "scale": 0.001}}
TWO = {0: "a", 255: "b"}
QUICK = {
    "groups": 1,
    "method": "mtl",
    "backbone": {"width": 2, "levels": 2},
    "trainer": {"max_epochs": 1, "enable_progress_bar": False},
}


def seg(classes=3, **settings):
    return {"seg": {"kind": "segmentation", "classes": classes, **settings}}


def case(name, maps=None, **settings):
    return Dense(str(CASES / f"{name}.zip"), maps or seg(), **settings)


def labels(data):
    return data.examples.labels.values[0][np.arange(len(data.examples.labels))][..., 0]


def pixels(data):
    return data.examples.inputs[np.arange(len(data.examples.labels))]


def sizes(data):
    return [len(rows) for rows in data.examples.splits.values()]


def agreement(data):
    """The share of the objects' pixels that are nearest in colour to their own class."""
    classes, colours = labels(data), pixels(data).astype(float)
    means = np.array([colours[classes == label].mean(axis=0) for label in np.unique(classes)])
    nearest = np.linalg.norm(colours[..., None, :] - means, axis=-1).argmin(axis=-1)
    return (nearest == classes)[classes > 0].mean()


def unpacked(name):
    zipfile.ZipFile(CASES / f"{name}.zip").extractall("d")
    return Path("d")


def test_a_clean_data_set_gets_no_warning_and_its_size_is_said(warned, caplog):
    assert agreement(case("palettes/clean")) > 0.98
    assert not warned()
    assert "trained and scored at" in caplog.text


def test_palettes_that_disagree_name_two_files_and_may_go_by_colour():
    with pytest.raises(InputError, match=r"seg/\d+\.png: The palettes disagree.* in seg/\d+\.png.*by colour"):
        case("palettes/own_palette").load()
    colours = np.unique(Image.open(unpacked("palettes/own_palette") / "seg/000.png").convert("RGB"), axis=1)
    names = {
        str(tuple(colour)): str(at)
        for at, colour in enumerate(np.unique(colours.reshape(-1, 3), axis=0).tolist())
    }
    assert agreement(case("palettes/own_palette", seg(names))) > 0.98
    assert agreement(case("palettes/own_palette", seg(any_palette=True))) < 0.9


@pytest.mark.parametrize(
    ("name", "images", "folder"),
    [
        ("split_folders/inside", "images", "annotations"),
        ("map_names/city", "leftImg8bit", "gtFine"),
        ("map_names/annot_folders", "train", "trainannot"),
    ],
)
def test_split_folders_count_wherever_they_lie(name, images, folder, warned):
    data = case(name, seg(folder=folder), images=images)
    assert sizes(data) == [24, 8, 8]
    assert agreement(data) > 0.98
    assert not warned()
    run = mtg.fit("dense", data=data, **QUICK)
    assert run.test(data.root)["test"]["mean_loss"] == pytest.approx(
        run.results["test"]["mean_loss"], rel=1e-4
    )


@pytest.mark.parametrize("name", ["testing", "Test", "dev", "holdout"])
def test_split_folders_have_the_names_of_a_split_column_or_are_named(name, warned):
    (unpacked("split_folders/testing") / "testing").rename(f"d/{name}")
    found = sizes(Dense("d", seg()))
    assert sum(found) == (30 if name == "holdout" else 40)
    assert "holdout/image/ (10)" in warned() if name == "holdout" else found[1 if name == "dev" else 2] == 10


def test_earlier_rules_keep_their_splits_size_and_classes():
    assert sizes(case("split_folders/inside", seg(folder="annotations"), images="images", rules=2)) == [
        28,
        6,
        6,
    ]
    assert sizes(case("split_folders/testing", rules=2)) == [22, 4, 4]
    assert pixels(case("first_size/thumbnail_first", rules=2)).shape[1:3] == (16, 16)
    run = mtg.fit(
        "dense", data=case("merged_classes/two_values", seg({0: "a", 1: "b", 2: "b"}), rules=2), **QUICK
    )
    assert len(run.model.tasks[0].classes) == 3
    assert run.test(CASES / "merged_classes/two_values.zip")["tasks"]["seg"]["test"]["count"]


def test_a_maps_own_exif_tag_is_applied(warned):
    assert agreement(case("exif/both_tagged")) > 0.98
    assert not warned()


def test_untagged_maps_of_turned_photos_are_counted_even_from_the_cache(warned, caplog):
    for _ in range(2):
        caplog.clear()
        case("exif/upside_down").load()
        assert "turns some photos (20)" in warned()
        assert "data.maps.seg.upright" in warned()
    with pytest.raises(InputError, match=r"EXIF tag .* data.maps.seg.upright to false"):
        case("exif/portrait").load()
    for name in ("upside_down", "portrait"):
        assert agreement(case(f"exif/{name}", seg(upright=False))) > 0.98


@pytest.mark.parametrize("orientation", range(1, 9))
def test_rasters_are_turned_as_pillow_turns_them(orientation):
    image = Image.fromarray(np.arange(6, dtype=np.uint8).reshape(2, 3))
    image.getexif()[274] = orientation
    np.testing.assert_array_equal(
        rasters.turned(np.asarray(image), orientation), ImageOps.exif_transpose(image)
    )


def test_declared_no_data_is_ignored(warned, caplog):
    heights = labels(case("no_data/height_tagged", {"height": "pixel_regression"}))
    assert np.isnan(heights).any()
    assert np.nanmin(heights) > -100
    assert "declare -9999 as no-data" in caplog.text
    assert agreement(case("no_data/image_nodata")) > 0.95
    assert "Images of over 8 bits hold values from" in caplog.text
    assert not warned()


def test_a_scale_that_flattens_the_images_is_warned_of(warned):
    for path in (unpacked("no_data/image_nodata") / "image").iterdir():
        tifffile.imwrite(path, tifffile.imread(path))
    Dense("d", seg()).load()
    assert "flattens most images" in warned()
    assert "--data.pixel_range" in warned()
    assert agreement(Dense("d", seg(), pixel_range=[0, 1])) > 0.95


def test_a_far_value_that_fills_many_pixels_is_warned_of(warned, caplog):
    case("no_data/saturated_depth", MILLIMETRES).load()
    assert "65535 fills" in warned()
    assert "data.maps.depth.ignore" in warned()
    caplog.clear()
    case("no_data/saturated_depth", {"depth": MILLIMETRES["depth"] | {"ignore": [0, 65535]}}).load()
    assert not warned()


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("nir_as_alpha", "tagged as opacity"),
        ("nir_unspecified", "first 3 of 4 bands"),
        ("six_bands", "first 3 of 6 bands"),
    ],
)
def test_bands_are_warned_of_and_can_be_chosen(name, warning, warned, caplog):
    case(f"bands/{name}", val_fraction=0.4).load()
    assert warning in warned()
    assert "--data.bands" in warned()
    caplog.clear()
    data, path = (
        case(f"bands/{name}", bands="4,1,2", val_fraction=0.4),
        min((unpacked(f"bands/{name}") / "image").iterdir()),
    )
    assert np.corrcoef(pixels(data)[0].ravel(), tifffile.imread(path)[..., [3, 0, 1]].ravel())[0, 1] > 0.999
    assert not warned()
    np.testing.assert_array_equal(next(data.examples.preprocessor.batches([path], 1))[1][0], pixels(data)[0])
    with pytest.raises(InputError, match="names band 9"):
        case(f"bands/{name}", bands=[9]).load()


def test_the_cases_of_byte_order_planes_and_number_types():
    little = labels(case("tiff_layouts/little_endian", MILLIMETRES))
    np.testing.assert_array_equal(labels(case("tiff_layouts/big_endian", MILLIMETRES)), little)
    for data in (case("formats/pfm", {"depth": "depth"}), case("formats/float64", MILLIMETRES)):
        assert labels(data).mean() == pytest.approx(2.05, abs=0.01)
    planar = case("tiff_layouts/planar16")
    assert np.abs(pixels(planar)[labels(planar) == 1].mean(axis=0) - (216, 76, 66)).max() < 8


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "f2", "f4", "f8"])
@pytest.mark.parametrize(
    "form", [{"byteorder": ">", "compression": "lzw"}, {"tile": (16, 16), "bigtiff": True}]
)
@pytest.mark.parametrize("planes", ["contig", "separate"])
def test_any_tiff_gives_its_own_numbers(dtype, form, planes):
    values, file = np.random.default_rng(0).integers(100, size=(20, 18, 5)).astype(dtype), io.BytesIO()
    stored = np.moveaxis(values, 2, 0) if planes == "separate" else values
    tifffile.imwrite(file, stored, photometric="minisblack", planarconfig=planes, **form)
    np.testing.assert_array_equal(rasters.read_raster(file).values, values)


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA", "CMYK", "YCbCr"])
def test_a_tiff_of_eight_bits_gives_the_picture_that_pillow_does(mode):
    noise = np.random.default_rng(0).integers(256, size=(8, 8, 4), dtype=np.uint8)
    image = (Image.fromarray(noise) if "A" in mode else Image.fromarray(noise[..., :3])).convert(mode)
    image.save("a.tif")
    (image.convert("RGB") if mode in ("CMYK", "YCbCr") else image).save("a.png")
    np.testing.assert_array_equal(*next(PicturePreprocessor(8).batches([Path("a.tif"), Path("a.png")], 2))[1])


@pytest.mark.parametrize(
    ("claims", "fault"),
    [
        ({"ImageWidth": 60_000, "ImageLength": 60_000}, "over 150,000,000 pixels"),
        ({"SamplesPerPixel": 60_000}, "60,000 bands"),
    ],
)
def test_a_huge_raster_is_refused_by_its_header(claims, fault):
    tifffile.imwrite("a.tif", np.zeros((8, 8), np.uint16), byteorder="<", metadata=None)
    content = bytearray(Path("a.tif").read_bytes())
    with tifffile.TiffFile("a.tif") as tiff:
        for tag, value in claims.items():
            struct.pack_into("<H", content, tiff.pages.first.tags[tag].valueoffset, value)
    Path("a.tif").write_bytes(content)
    with pytest.raises(InputError, match=fault):
        list(PicturePreprocessor(8).batches([Path("a.tif")], 1))


def test_the_pages_of_a_map_are_named(warned):
    case("tiff_layouts/mask_pages").load()
    assert "several pages" in warned()


def test_left_and_right_swap_in_a_flip(warned, caplog):
    flip = MapAugmentation(flip=True)
    data = case("mirror/left_right", seg(["background", "left_lung", "right_lung"]), augmentation=flip)
    maps = torch.from_numpy(labels(data)).float()[..., None]
    varied = flip.apply_to_batch(
        Batch(torch.zeros(len(maps), 3, *maps.shape[1:3]), (maps,)), data.tasks
    ).targets[0]
    half = maps.shape[2] // 2
    assert not varied.equal(maps)
    assert varied[:, :, :half].unique().equal(maps[:, :, :half].unique())
    assert "left_lung and right_lung" in caplog.text
    assert not warned()
    case("mirror/left_right", seg(["background", "left_lung", "heart"]), augmentation=flip).load()
    assert "wrong side: left_lung" in warned()


def test_values_of_one_name_are_one_class():
    data = case("merged_classes/two_values", seg({0: "ground", 1: "thing", 2: "thing"}))
    assert data.tasks[0].classes == ("ground", "thing")
    np.testing.assert_array_equal(labels(data), labels(case("merged_classes/two_values")) > 0)


def test_the_usual_size_is_taken(caplog):
    with caplog.at_level("INFO", "mtg"):
        assert pixels(case("first_size/thumbnail_first", size=128)).shape[1:3] == (64, 64)
    assert "at 64×64" in caplog.text


def test_an_ending_that_all_maps_or_all_images_share_is_found():
    clean = labels(case("map_names/mask_suffix"))
    assert agreement(case("map_names/mask_suffix")) > 0.98
    for path in list((unpacked("map_names/mask_suffix") / "image").iterdir()):
        path.rename(path.with_stem(f"{path.stem}_0000"))
    np.testing.assert_array_equal(labels(Dense("d", seg())), clean)
    for path in list(Path("d/seg").iterdir()):
        Image.new("RGB", (8, 8)).save(str(path).replace("_mask", "_color"))
    with pytest.raises(InputError, match=r"endings _color, _mask. Choose one with data.maps.seg.ending"):
        Dense("d", seg()).load()
    np.testing.assert_array_equal(labels(Dense("d", seg(ending="_mask"))), clean)


def test_a_map_of_another_format_is_named():
    for path in list((unpacked("formats/pfm") / "depth").iterdir()):
        path.rename(path.with_suffix(".exr"))
    with pytest.raises(InputError, match=r"holds .exr files, .* PNG, TIFF, PFM"):
        Dense("d", {"depth": "depth"}).load()


def test_classes_go_by_colour():
    with pytest.raises(InputError, match=r"colour picture, of #000000, .*#804080.* class_dict.csv"):
        case("colour_masks/rgb").load()
    data = case("colour_masks/rgb", seg("class_dict.csv"))
    assert data.tasks[0].classes == ("ground", "crate", "pool")
    assert agreement(data) > 0.98
    by_name = seg({"ground": [0, 0, 0], "crate": "#804080"}, ignore="0,128,192")
    np.testing.assert_array_equal(
        labels(case("colour_masks/rgb", by_name)), np.where(labels(data) == 2, np.nan, labels(data))
    )
    data = case(
        "colour_masks/rgb", seg({(0, 0, 0): "ground", (128, 64, 128): "crate", (0, 128, 192): "pool"})
    )
    run = mtg.fit("dense", data=data, **QUICK)
    assert run.test(data.root)["tasks"]["seg"]["test"]["count"]
    written = run.predict(data.root, out="maps")["seg"].iloc[0]
    assert Image.open(f"maps/{written}").getpalette()[:9] == [0, 0, 0, 128, 64, 128, 0, 128, 192]


@pytest.mark.parametrize(("name", "cause"), [("jpeg_masks", "JPEG"), ("antialiased", "soft edges")])
def test_soft_edges_take_the_nearest_class(name, cause):
    with pytest.raises(InputError, match=f"{cause}.*nearest: true"):
        case(f"soft_edges/{name}", seg(TWO)).load()
    first = np.asarray(Image.open(min((unpacked(f"soft_edges/{name}") / "seg").iterdir())).convert("L"))
    np.testing.assert_array_equal(labels(case(f"soft_edges/{name}", seg(TWO, nearest=True)))[0], first > 127)


@pytest.mark.parametrize("classes", [TWO, 2])
def test_white_is_one_class(classes):
    masks = [
        Image.open(path).convert("L") for path in sorted((unpacked("soft_edges/one_bit") / "seg").iterdir())
    ]
    np.testing.assert_array_equal(labels(case("soft_edges/one_bit", seg(classes))), np.array(masks) > 0)


def test_black_and_white_masks_are_predicted_in_black_and_white():
    data = case("soft_edges/one_bit", seg({0: "ground", 255: "crate"}))
    written = mtg.fit("dense", data=data, **QUICK).predict(data.root, out="maps")["seg"].iloc[0]
    assert set(np.unique(Image.open(f"maps/{written}").convert("L"))) <= {0, 255}
