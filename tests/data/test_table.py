import json
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest

from mtg.data import Table, TablePreprocessor
from mtg.data.columns import source
from mtg.data.tabular import features
from mtg.errors import InputError
from mtg.files import frames

N = 60
X = np.random.default_rng(0).normal(5, 2, N)


def cycle(*cells):
    return [cells[row % len(cells)] for row in range(N)]


@pytest.fixture
def save(tmp_path):
    def save(name="t.csv", **columns):
        pd.DataFrame(columns).to_csv(tmp_path / name, index=False)
        return str(tmp_path / name)

    return save


def encoded(examples):
    return examples.inputs[np.arange(len(examples.targets))]


def predicted(examples, path):
    stored = TablePreprocessor(**json.loads(json.dumps(asdict(examples.preprocessor))))
    return np.concatenate([batch for _, batch in stored.batches([path], 7)])


@pytest.mark.parametrize(
    ("cells", "kind", "classes", "labels"),
    [
        ((1, 0, ""), "binary", (), [1, 0, np.nan]),
        (("+1", -1, "NA"), "binary", (), [1, 0, np.nan]),
        (("YES", " no", "?", "Yes"), "binary", (), [1, 0, np.nan, 1]),
        (("True", "FALSE"), "binary", (), [1, 0]),
        (("sick", "healthy"), "binary", ("healthy", "sick"), [1, 0]),
        ((10, 9), "binary", ("9", "10"), [1, 0]),
        (("dog", "cat", "None", ""), "multiclass", ("cat", "dog", "None"), [1, 0, 2, np.nan]),
        (("Yes", "no", "maybe", "yes"), "multiclass", ("maybe", "no", "yes"), [2, 1, 0, 2]),
        ((0, 1, 3, 5), "regression", (), [0, 1, 3, 5]),
        ((1e9 + 0.25, 1e9, -1), "regression", (), [1e9 + 0.25, 1e9, -1]),
    ],
)
def test_kinds_are_inferred_and_logged(save, caplog, cells, kind, classes, labels):
    with caplog.at_level("INFO", "mtg"):
        examples = Table(save(x=X, y=cycle(*cells)), "y").examples
    assert (examples.tasks[0].kind, examples.tasks[0].classes) == (kind, classes)
    np.testing.assert_array_equal(examples.targets[:, 0], cycle(*labels))
    assert f"{kind.capitalize()} tasks (1): y" in caplog.text


def test_kinds_are_overridden_by_name_or_glob(save):
    path = save(x=X, y1=cycle(0, 10, 2), y2=cycle(0, 1))
    tasks = Table(path, "y*", kinds={"y*": "regression", "y1": "multiclass"}).tasks
    assert [(task.kind, task.classes) for task in tasks] == [
        ("multiclass", ("0", "2", "10")),
        ("regression", ()),
    ]


def test_a_target_named_by_digits_takes_a_kind(save):
    assert (
        Table(save(x=X, **{"25": cycle(0, 1, 3)}), "25", kinds={25: "multiclass"}).tasks[0].kind
        == "multiclass"
    )


def test_statistics_come_from_training_rows_alone(save):
    x = np.where(np.arange(N) == 0, np.nan, X)
    path = save(
        x=x, c=cycle("b", "a", "z", "a"), s=cycle("train", "Train", "valid", "test"), y=X, same=[1] * N
    )
    examples = Table(path, "y", split_column="s").examples
    train = x[np.arange(N) % 4 < 2]
    standard = np.nan_to_num((x - np.nanmean(train)) / np.nanstd(train))
    expected = np.column_stack([standard, np.isnan(x), cycle(0, 1, 0, 1), cycle(1, 0, 0, 0)])
    np.testing.assert_allclose(encoded(examples), expected, rtol=1e-6)
    assert examples.splits["val"].tolist() == list(range(2, N, 4))


def test_prediction_matches_columns_by_name_and_repeats_the_encoding(save, monkeypatch):
    monkeypatch.setattr(frames, "_CELLS_IN_A_CHUNK", 1)
    # The first chunk of "code" holds only numbers, and the second holds words.
    columns = {
        "x": np.tile(X, 10),
        "code": ["1.50", "2"] * 128 + ["a", "", "1.5", "b"] * 86,
        "on": [0, 1] * 300,
    }
    examples = Table(save(**columns, y=[0, 1] * 300), "y", categorical="code").examples
    assert examples.preprocessor.features[1]["categories"] == ["1.5", "1.50", "2", "a", "b"]
    copy = save("new.csv", on=["No", "YES"] * 300, note=["n"] * 600, code=columns["code"], x=columns["x"])
    np.testing.assert_array_equal(predicted(examples, copy), encoded(examples))


def test_prediction_takes_new_categories_and_gaps_but_no_missing_column(save, caplog):
    examples = Table(save(x=X, c=cycle("a", "b"), y=X), "y").examples
    assert predicted(examples, save("new.csv", x=["", "NA"], c=["new", "b"])).tolist() == [
        [0, 0, 0],
        [0, 0, 1],
    ]
    assert "training did not have" in caplog.text
    with pytest.raises(InputError, match="lacks the column 'c'"):
        predicted(examples, save("new.csv", x=X, d=X))
    with pytest.raises(InputError, match="row 3 of column 'x' holds 'tall'"):
        predicted(examples, save("new.csv", x=[1, "tall"], c=["a", "b"]))


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("code", [f"P{row}" for row in range(N)]),
        ("note", [f"seen on day {row % 40}" for row in range(N)]),
        ("number", list(range(N, 0, -1))),
        ("patient_id", [row // 2 * 977 for row in range(N)]),
        ("", list(range(N))),
    ],
)
def test_identifiers_are_no_feature_unless_asked_for(save, name, cells):
    path = save(**{name: cells}, x=X, y=X)
    with pytest.raises(InputError, match=r"looks like identifiers|holds free text"):
        Table(path, "y").load()
    name = name or "(column 1)"
    assert encoded(Table(path, "y", ignore=name).examples).shape[1] == 1
    assert encoded(Table(path, "y", categorical=name).examples).shape[1] > 20


def test_whole_numbers_that_never_repeat_are_used_with_a_warning(save, caplog):
    assert encoded(Table(save(pay=(X * 1e5).round(), y=X), "y").examples).shape[1] == 1
    assert "'pay' hardly repeat" in caplog.text


def test_the_draw_is_seeded_and_keeps_groups_whole(save):
    path = save(x=X, y=X, person=[f"p{row // 3}" for row in range(N)])

    def people(seed):
        splits = Table(path, "y", group_column="person", split_seed=seed, val_fraction=0.25).examples.splits
        return [set(rows // 3) for rows in splits.values()]

    assert [len(part) for part in people(0)] == [12, 5, 3]
    assert people(0) == people(0) != people(1)


def test_separate_files_are_matched_by_name_and_validation_is_drawn(save):
    train, test = save(x=X, y=cycle("yes", "no")), save("test.csv", y=[0, 1], x=X[:2])
    examples = Table(train, "y", test_path=test).examples
    assert [len(rows) for rows in examples.splits.values()] == [51, 9, 2]
    assert examples.targets[examples.splits["test"], 0].tolist() == [0, 1]
    np.testing.assert_array_equal(encoded(examples)[-2:], encoded(examples)[:2])
    with pytest.raises(InputError, match=r"test\.csv, row 3 of column 'x'"):
        Table(train, "y", test_path=save("test.csv", y=[0, 1], x=[1, "oops"])).load()
    with pytest.raises(InputError, match=r"test\.csv lacks the column x"):
        Table(train, "y", test_path=save("test.csv", y=[0, 1], z=[1, 2])).load()


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({"x": [*X[1:], "oops"]}, {}, "row 61 of column 'x' holds 'oops'"),
        ({"x": cycle("5%", "7%")}, {}, "row 2 of column 'x' holds '5%'"),
        ({"x": [1e300, *X[1:]]}, {}, "row 2 .* is beyond"),
        ({"x": ["Total"] + ["a", "b"] * 29 + ["Sum"]}, {}, "row 61 .* is no example"),
        ({"x": [1] * N}, {}, "no feature that varies"),
        ({"y": ["oops", *cycle(0, 1)[1:]]}, {}, "row 2 of column 'y' holds 'oops'"),
        ({"y": ["yse", *cycle("yes", "no")[1:]]}, {}, "row 2 of column 'y' holds 'yse'"),
        ({"y": cycle("cat", "Cat", "dog")}, {}, "both the class 'Cat' and 'cat'"),
        ({"y": cycle("cat")}, {}, "only one class"),
        ({"y": cycle("")}, {}, "no training label"),
        ({"y": [f"n{row}" for row in range(N)]}, {}, "target 'y' looks like identifiers"),
        ({"y": cycle(1, 2, 3)}, {"kinds": {"y": "binary"}}, "has 3 classes"),
        ({}, {"kinds": {"y": "regresion"}}, "Did you mean 'regression'"),
        ({}, {"kinds": {"x": "binary"}}, "Unknown target in data.kinds"),
        ({}, {"ignore": "xx"}, "Did you mean 'x'"),
        ({}, {"val_fraction": 0.01}, "val split has 1 examples"),
        ({}, {"val_fraction": 0.9}, "sum below 1"),
        ({"s": cycle("train", "test")}, {}, "'s' names splits"),
        ({"s": cycle("train", "tset")}, {"split_column": "s"}, "row 3 .* names no split"),
        ({"s": cycle(0, 1)}, {"split_column": "s"}, "names no split"),
        ({"g": cycle("a", "b")}, {"group_column": "g"}, "form 2 groups"),
        ({"g": cycle("a", "")}, {"group_column": "g"}, "row 3 .* names no group"),
        (
            {"s": cycle(0, 1, 2), "g": cycle(7, 8)},
            {"split_column": "s", "group_column": "g"},
            "another split",
        ),
    ],
)
def test_bad_input_is_explained(save, columns, settings, message):
    path = save(**{"x": X, "y": cycle(0, 1), **columns})
    with pytest.raises(InputError, match=message):
        _ = Table(path, "y", **settings).tasks


def test_limits_are_enforced(save, monkeypatch):
    monkeypatch.setattr(source, "MAX_TASKS", 1)
    monkeypatch.setattr(features, "MAX_CATEGORIES", 2)
    path = save(c=cycle("a", "b", "c"), y1=X, y2=X)
    with pytest.raises(InputError, match="1 to 1 tasks, found 2"):
        Table(path, "y*").load()
    with pytest.raises(InputError, match="'c' has 3 categories"):
        Table(path, "y1").load()


@pytest.mark.parametrize(
    ("name", "targets", "kind", "shape"),
    [("yeast", "Class*", "binary", (2417, 103)), ("wq", "[0-9]*", "regression", (1060, 16))],
)
def test_the_real_tables(shared, name, targets, kind, shape):
    data = Table(str(shared / "tables" / f"{name}.arff"), targets)
    assert [task.kind for task in data.tasks] == [kind] * 14
    assert encoded(data.examples).shape == shape
