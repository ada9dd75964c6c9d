"""Splits that tell the truth: copies, time, and folders that name splits."""

import zipfile
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import mtg
from mtg.data import Images, Table
from mtg.errors import InputError
from tests.conftest import CASES

QUICK = {"groups": 1, "tune": None, "trainer": {"max_epochs": 1, "enable_progress_bar": False}}
SALES = {"path": str(CASES / "time/sales.csv"), "targets": "sales", "task_column": "store"}


def split_of(examples):
    splits = np.empty(len(examples.labels), int)
    for code, rows in enumerate(examples.splits.values()):
        splits[rows] = code
    return splits


def most_splits_of_a_row(frame, features, **settings):
    splits = split_of(Table(frame, "a", **settings).examples)
    return frame.assign(split=splits).groupby(features, dropna=False)["split"].nunique().max()


def test_copies_of_a_row_lie_in_one_split():
    frame = pd.read_csv(CASES / "repeats/copies.csv").drop(columns="b")
    features = list(frame.columns[:12])
    assert most_splits_of_a_row(frame, features) == 1
    assert most_splits_of_a_row(frame, features, group_copies=False) == 3
    assert most_splits_of_a_row(frame, features, rules=2) == 3


@pytest.mark.parametrize("kind", ["one feature", "categories", "remeasured", "a few", "gaps", "groups"])
def test_copies_of_other_kinds(kind):
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.normal(size=(100, 1 if kind == "one feature" else 8))).add_prefix("x")
    rows = (rows > 0).map(str).add("!") if kind == "categories" else rows.mask((rows > 1) & (kind == "gaps"))
    rows = (
        rows.join(pd.Series(random.choice(list("abcdefgh"), 100), name="c")) if kind == "categories" else rows
    )
    features, rows["a"] = list(rows.columns), random.integers(2, size=100)
    frame = pd.concat([rows, rows[:20]] if kind == "a few" else [rows] * 4, ignore_index=True)
    if kind == "remeasured":
        frame["a"] = frame["a"] + random.normal(size=len(frame))
    settings = {"group_column": "g"} if kind == "groups" else {}
    frame = frame.assign(g=frame.index // 2) if settings else frame
    assert most_splits_of_a_row(frame, features, **settings) == 1


@pytest.mark.parametrize("noise", [0, 1])
def test_rows_that_coincide_on_coarse_features_are_no_copies(noise):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.integers(4, size=(2000, 3)), columns=list("xyz"))
    frame["a"] = frame.sum(axis=1) + noise * random.normal(size=2000)
    assert (split_of(Table(frame, "a").examples) == split_of(Table(frame, "a", rules=2).examples)).all()


def test_copies_across_given_splits_are_counted(warned):
    frame = pd.read_csv(CASES / "repeats/copies.csv")
    Table(frame[:-30], "a,b", test_path=frame[-30:]).load()
    assert "30 test rows and 0 validation rows are copies" in warned()


def test_a_drawn_split_over_dates_is_warned_of(warned):
    Table(**SALES).load()
    assert "--data.time_column date" in warned()


@pytest.mark.parametrize("long", [True, False])
@pytest.mark.parametrize("style", ["%Y-%m-%d", "%d/%m/%Y", "%Y%m%d", "number", "ignored"])
def test_the_latest_rows_test(long, style, warned):
    frame = pd.read_csv(SALES["path"], parse_dates=["date"]).sample(frac=1, random_state=0)
    days = frame["date"].dt.day_of_year.to_numpy()
    spelled = frame["date"].dt.strftime(style) if "%" in style else days
    settings = {"task_column": "store" if long else None, "ignore": "date" if style == "ignored" else ""}
    splits = split_of(Table(frame.assign(date=spelled), "sales", time_column="date", **settings).examples)
    assert (
        days[splits == 0].max() < days[splits == 1].min() <= days[splits == 1].max() < days[splits == 2].min()
    )
    assert np.bincount(splits) / len(splits) == pytest.approx([0.7, 0.15, 0.15], abs=0.01)
    assert not warned()


def test_a_task_that_ends_early_is_cut_by_its_own_times(warned):
    frame = pd.read_csv(SALES["path"]).query("store != 'port' or date < '2023-03'")
    splits = split_of(Table(frame, "sales", task_column="store", time_column="date").examples)
    of_port = splits[frame["store"] == "port"]
    assert sorted(of_port) == of_port.tolist()
    assert set(of_port) == {0, 1, 2}
    assert "'port'" in warned()


def test_the_periods_of_a_split_by_time_are_named(caplog):
    caplog.set_level("INFO", "mtg")
    frame = pd.read_csv(SALES["path"])
    dates = frame["date"][Table(frame, "sales", time_column="date").examples.splits["test"]]
    assert f"The test rows run from {dates.min()} to {frame['date'].max()}." in caplog.text


def test_a_row_without_a_time_is_named():
    frame = pd.read_csv(SALES["path"])
    frame.loc[7, "date"] = None
    with pytest.raises(InputError, match=r"row 7 of column 'date' .* gives no time"):
        Table(frame, "sales", time_column="date").load()


def explained(examples, frame, target):
    inputs = examples.inputs[np.arange(len(frame))]
    design = np.column_stack([inputs, np.ones(len(inputs))])
    errors = frame[target] - design @ np.linalg.lstsq(design, frame[target])[0]
    return 1 - errors.var() / frame[target].var()


def test_a_date_gives_its_weekday_season_and_hour():
    weekends = pd.read_csv(CASES / "time/weekend.csv")
    assert explained(Table(weekends, "sales").examples, weekends, "sales") > 0.9
    assert explained(Table(weekends, "sales", rules=2).examples, weekends, "sales") < 0.5
    times = pd.date_range("2021-01-01", periods=2500, freq="7h")
    frame = pd.DataFrame({"t": times, "y": np.cos(times.day_of_year / 58.1) + np.sin(times.hour / 3.82)})
    assert explained(Table(frame, "y").examples, frame, "y") > 0.99


@pytest.mark.parametrize(
    "style",
    [
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%y",
        "%m/%d/%y",
        "%y-%m-%d",
        "%b %d, %Y",
        "%d-%b-%y",
        "%A, %d %B %Y",
        "%Y%m%d",
        "%Y-%b-%d",
        "%d/%b/%Y",
        "%Y年%m月%d日",
    ],
)
def test_any_unambiguous_spelling_gives_the_same_inputs(style):
    days = pd.date_range("2023-11-20", periods=90)
    inputs = [
        Table(pd.DataFrame({"day": days.strftime(one), "y": np.arange(90) / 7}), "y").examples.inputs[
            np.arange(90)
        ]
        for one in (style, "%Y-%m-%d")
    ]
    np.testing.assert_array_equal(*inputs)


def test_a_spreadsheets_count_of_days_is_a_date():
    frames = (
        pd.DataFrame({"order_date": days, "y": np.arange(90) / 7})
        for days in (pd.date_range("2024-01-01", periods=90), 45292 + np.arange(90))
    )
    np.testing.assert_array_equal(*(Table(frame, "y").examples.inputs[np.arange(90)] for frame in frames))


def test_new_rows_take_the_order_of_training_where_they_leave_doubt():
    times = pd.date_range("2023-11-20", periods=200, freq="5h")
    frame = pd.DataFrame({"t": times.strftime("%d/%m/%Y %I:%M %p"), "y": np.arange(200) / 7})
    run = mtg.fit("table", data=Table(frame, "y"), **QUICK)
    answers = run.predict(
        pd.DataFrame({"t": ["02/12/2023 01:00 PM", "2023-12-02 13:00", "2023-02-12 13:00"]})
    )
    assert answers["y"][0] == pytest.approx(answers["y"][1]) != answers["y"][2]


@pytest.mark.parametrize("name", ["domains_with_splits", "train_test"])
def test_class_folders_keep_their_splits(name):
    root = CASES / f"class_folders/{name}.zip"
    examples, files = Images(str(root), size=16).examples, zipfile.ZipFile(root).namelist()
    assert {task.classes for task in examples.tasks} == {("bird", "car", "chair")}
    assert len(examples.splits["test"]) == sum("/test/" in file for file in files)
    if name == "domains_with_splits":
        assert len(examples.splits["val"]) == sum("/crossval/" in file for file in files)


def save_images(paths):
    for shade, path in enumerate(paths):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (8, 8), shade).save(path)


@pytest.mark.parametrize(
    "layout", ["{task}/{split}/{label}", "{split}/{task}/{label}", "{task}/{label}/{split}"]
)
def test_split_folders_count_at_any_depth_and_a_class_may_be_a_train(layout, warned):
    cells = product("ab", ["Training", "dev", "testing", "spare"], ["train", "car"], range(3))
    save_images(f"d/{layout.format(task=t, split=s, label=c)}/{n}.png" for t, s, c, n in cells)
    run = mtg.fit("images", data=Images("d", size=16), **QUICK)
    assert [task.classes for task in run.model.tasks] == [("car", "train")] * 2
    assert "spare" in warned()
    assert run.test("d")["tasks"]["a"]["test"]["count"] == run.results["tasks"]["a"]["test"]["count"] == 6
    save_images(["new/a/1.png", "new/c/1.png"])
    assert run.predict("new", unknown="skip")["label"].isna().tolist() == [False, True]


def test_the_images_of_a_label_table_keep_their_split_folders():
    files = [f"{split}/{split}{n}.png" for n in range(8) for split in ("test", "train", "valid")]
    save_images(f"d/{file}" for file in files)
    labels = pd.DataFrame({"file": files, "shade": np.arange(24) + 0.5})
    examples = Images("d", labels, size=8).examples
    for rest, split in enumerate(("test", "train", "val")):
        rows = examples.splits[split]
        assert examples.inputs[rows][:, 0, 0, 0].tolist() == list(range(rest, 24, 3))
        assert (examples.targets[rows, 0] - 0.5).tolist() == list(range(rest, 24, 3))
    assert len(Images("d", labels, size=8, rules=2).examples.splits["test"]) == 4


def test_groups_that_span_split_folders_are_drawn_anew(warned):
    files = [f"{split}/{split}{n}.png" for n in range(16) for split in ("test", "train")]
    save_images(f"d/{file}" for file in files)
    labels = pd.DataFrame({"file": files, "y": np.arange(32) + 0.5, "patient": np.arange(32) // 2})
    splits = split_of(Images("d", labels, size=8, group_column="patient").examples)
    assert (splits[::2] == splits[1::2]).all()
    assert "drawn anew" in warned()


def test_a_stored_config_keeps_its_rules():
    stored = {"defaults": 2, "data": {"class_path": "mtg.data.Table", "init_args": SALES}}
    assert mtg.config.Config.resolve(["table", stored], {}).data().examples.inputs[np.arange(1)].shape == (
        1,
        2,
    )


def test_a_data_object_resumes_under_the_rules_that_its_run_began_with():
    first = mtg.fit("table", data=Table(**SALES, rules=2), out="run", **QUICK).results
    config = Path("run/config.yaml")
    config.write_text(config.read_text().replace("defaults: 4", "defaults: 2"))
    Path("run/results.json").unlink()
    data = Table(**SALES)
    assert data.examples.inputs[np.arange(1)].shape == (1, 9)
    assert mtg.fit("table", data=data, out="run", resume=True, **QUICK).results["test"] == first["test"]
