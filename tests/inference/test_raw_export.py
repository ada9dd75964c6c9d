"""An export with --raw gives the answers of `predict`, from the inputs as a user has them."""

import json
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from onnx import TensorProto, helper
from PIL import Image

import mtg
from mtg.data.images.resizing import Resize
from mtg.data.raw import WrittenDates
from mtg.errors import InputError
from mtg.inference.onnx_strings import take_strings
from tests.photos import save_photos
from tests.test_stored import STORED

QUICK = {"tune": None, "groups": 2, "backbone": {"members": 1, "width": 8}, "trainer": {"max_epochs": 3}}


def sales(rows=300, seed=0):
    random = np.random.default_rng(seed)
    hours = pd.to_timedelta(random.integers(0, 24 * 900, rows), unit="h")
    table = pd.DataFrame(
        {
            "colour": random.choice(["red", "grün", "7", None], rows),
            "price": np.where(random.random(rows) < 0.2, np.nan, 1e6 + random.normal(size=rows)),
            "day": (pd.Timestamp("2022-11-03") + hours).where(random.random(rows) > 0.1),
            "on offer": random.random(rows) < 0.5,
            "is new": random.integers(2, size=rows),
            "store": random.choice(["north", "south", "007"], rows),
        }
    )
    return table.assign(sold=table["on offer"] + random.normal(size=rows), late=table.day.dt.day_of_week > 3)


def answers_of(path, table):
    """Feeds each input by the type that the file declares."""
    session = onnxruntime.InferenceSession(path)
    as_strings = lambda column: np.array([str(cell) for cell in column], object)  # noqa: E731
    feeds = {
        one.name: as_strings(table[one.name]) if "string" in one.type else table[one.name].to_numpy(float)
        for one in session.get_inputs()
    }
    return dict(zip((one.name for one in session.get_outputs()), session.run(None, feeds), strict=True))


def test_a_blend_on_a_table_with_gaps_dates_and_unseen_categories():
    run = mtg.fit(sales(), targets=["sold", "late"], serve="blend", **QUICK)
    new = sales(50, seed=1).assign(colour=["blue", None, "red", "7.0", "NA"] * 10)
    answers = answers_of(run.export("model.onnx", "onnx", raw=True), new)
    for task, expected in run.predict(new).items():
        np.testing.assert_allclose(answers[task], expected, atol=1e-4)
    with pytest.raises(Exception, match="takes dates such as 2024-03-01"):
        answers_of("model.onnx", new.assign(day="01/03/2024"))
    with pytest.raises(
        InputError, match="holds no strings, which these inputs are: colour, day, on offer, store"
    ):
        run.export("model.pt2", "pt2", raw=True)


@pytest.mark.slow
def test_a_long_table_takes_its_tasks_by_name_and_decides():
    run = mtg.fit(sales(), targets="late", task_column="store", **QUICK)
    new = sales(50, seed=1)
    answers = answers_of(run.export("model.onnx", "onnx", raw=True), new)["answers"]
    np.testing.assert_allclose(answers[:, 0], run.predict(new)["late"], atol=1e-4)
    decided = answers_of(run.export("decided.onnx", "onnx", raw=True, threshold="f1"), new)["answers"]
    assert decided[:, 0].tolist() == run.predict(new, threshold="f1")["late"].tolist()
    with pytest.raises(Exception, match="store holds a word that training did not have"):
        answers_of("model.onnx", new.assign(store="east"))


def test_numbers_alone_suit_pt2_too():
    table = sales()[["price", "is new", "sold", "late"]]
    run = mtg.fit(table.fillna(-999), targets=["sold", "late"], missing=[-999], **QUICK)
    exported = torch.export.load(run.export("model.pt2", "pt2", raw=True, threshold=0.4)).module()
    sold, late = exported(
        {name: torch.tensor(table[name].fillna(-999).to_numpy(float)) for name in ("price", "is new")}
    )
    expected = run.predict(table, threshold=0.4)
    np.testing.assert_allclose(sold.detach(), expected["sold"], atol=1e-4)
    assert late.tolist() == expected["late"].tolist()


@pytest.mark.parametrize("in_utc", [True, False])
def test_dates_are_counted_as_pandas_counts_them(in_utc):
    days, same = (helper.make_tensor_value_info(name, TensorProto.DOUBLE, [None]) for name in ("day", "days"))
    graph = helper.make_graph([helper.make_node("Identity", ["day"], ["days"])], "dates", [days], [same])
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 20)], ir_version=10)
    take_strings(model, {"day": WrittenDates(frozenset([""]), in_utc)})
    written = [
        "1900-03-01",
        "1969-12-31 23:59",
        "2000-02-29T06:30:15.5Z",
        "2024-01",
        "2100-03-01 14:00:00-07:30",
        "",
    ]
    written += ["2024-12-31T00:00+02"]
    (found,) = onnxruntime.InferenceSession(model.SerializeToString()).run(
        None, {"day": np.array(written, object)}
    )
    times = [pd.Timestamp(text) for text in written]
    times = [(time.tz_convert("UTC") if in_utc and time.tz else time).tz_localize(None) for time in times]
    np.testing.assert_allclose(
        found, (pd.DatetimeIndex(times) - pd.Timestamp(0)) / pd.Timedelta(days=1), atol=1e-8
    )


@pytest.mark.parametrize("interpolation", ["bilinear", "bicubic"])
@pytest.mark.parametrize("shape", [(5, 9), (16, 24), (131, 77)])
def test_resizing_is_pillows(interpolation, shape):
    pixels = np.random.default_rng(0).integers(256, size=(*shape, 3), dtype=np.uint8)
    expected = np.asarray(Image.fromarray(pixels).resize((24, 16), Image.Resampling[interpolation.upper()]))
    resized = 255 * Resize((16, 24), interpolation)(torch.from_numpy(pixels)[None])[0].permute(1, 2, 0)
    assert np.abs(resized.numpy() - expected).max() < 1.01
    assert np.abs(resized.numpy() - expected).mean() < 0.15


@pytest.mark.slow
def test_images_of_three_sizes_on_a_stored_run():
    run = mtg.Run(STORED / "format-1/images-run")
    session = onnxruntime.InferenceSession(run.export("model.onnx", "onnx", raw=True))
    about = json.loads(session.get_modelmeta().custom_metadata_map["mtg"])
    assert about["preprocessor"]["fields"]["pixel_range"] == [0, 255]
    for shape in ((7, 5), (64, 64), (300, 451)):
        pixels = np.random.default_rng(0).integers(256, size=(*shape, 3), dtype=np.uint8)
        Image.fromarray(pixels).save("new.png")
        found = session.run(None, {"input": pixels[None]})
        expected = run.predict("new.png", probabilities=True).select_dtypes("float").iloc[0]
        np.testing.assert_allclose(np.concatenate([answer.ravel() for answer in found]), expected, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("format-1/run", "table.csv"),
        ("format-1-defaults-2/long-run", "long.csv"),
        ("format-1-defaults-3/pooled-run", "sales.csv"),
    ],
)
def test_stored_tables_export_raw(name, table):
    run, rows = (
        mtg.Run(STORED / name),
        pd.read_csv(
            (STORED / name).parent / table, dtype={"shop": str}, keep_default_na=False, na_values=[""]
        ),
    )
    answers = answers_of(run.export("model.onnx", "onnx", raw=True), rows)
    predicted = run.predict(rows).drop(columns=["shop", "store"], errors="ignore")
    expected = predicted.apply(pd.to_numeric, errors="coerce").dropna(
        axis=1, how="all"
    )  # classes are left out
    assert len(expected.columns)
    for task, column in expected.items():
        found = answers[task] if task in answers else answers["answers"][:, 0]
        np.testing.assert_allclose(found[column.notna()], column.dropna(), atol=1e-4, rtol=1e-5)


@pytest.mark.slow
def test_a_text_run_writes_its_tokenizer_beside_the_model():
    from tokenizers import Tokenizer

    run = mtg.Run(STORED / "format-1-defaults-3/text-run")
    session = onnxruntime.InferenceSession(run.export("model.onnx", "onnx", raw=True))
    rows = pd.read_csv(STORED / "format-1-defaults-3/reviews.csv").head(5)
    encoded = Tokenizer.from_file("model.tokenizer.json").encode_batch(
        list(zip(rows["review"], rows["title"], strict=True))
    )
    fields = {"input_ids": "ids", "attention_mask": "attention_mask", "token_type_ids": "type_ids"}
    feeds = {
        one.name: np.array([getattr(text, fields[one.name]) for text in encoded])
        if one.name in fields
        else rows[one.name].to_numpy(object)
        for one in session.get_inputs()
    }
    expected = run.predict(rows).select_dtypes("float").iloc[:, 0]
    np.testing.assert_allclose(session.run(None, feeds)[0].reshape(5, -1)[:, 0], expected, atol=1e-4)


def test_images_of_over_8_bits_are_refused():
    data = {"root": save_photos(Path("photos").absolute()), "labels": "photos/labels.csv"}
    first = next(Path(data["root"]).glob("*.png"))
    Image.fromarray(np.full((8, 8), 60000, np.uint16)).save(first)
    run = mtg.fit(
        "images", data=data | {"size": 8, "augmentation": {"shift": 0}}, trainer={"max_epochs": 1}, groups=1
    )
    with pytest.raises(InputError, match="images have over 8 bits"):
        run.export("model.onnx", "onnx", raw=True)
