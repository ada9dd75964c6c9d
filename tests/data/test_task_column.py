import numpy as np
import pandas as pd
import pytest
from PIL import Image

from mtg.data import Datasets, Images, Table
from mtg.errors import InputError
from tests.own import SIZES, shops


def long_table(sizes, seed=0):
    random = np.random.default_rng(seed)
    task = np.repeat(list(sizes), list(sizes.values()))
    return pd.DataFrame({"x": random.normal(size=len(task)), "t": task, "y": random.normal(size=len(task))})


def counts(data):
    return np.array([data.examples.labels.counts(rows) for rows in data.examples.splits.values()]).T


def test_each_task_has_its_own_name_kind_classes_and_scale():
    shops().to_csv("shops.csv", index=False)
    for source in (shops(), "shops.csv"):
        tasks = {task.name: task for task in Table(source, "y", task_column="shop").tasks}
        assert list(tasks) == ["007", "fruit", "NA", "pets"]
        assert [task.kind for task in tasks.values()] == ["regression", "multiclass", "regression", "binary"]
        assert (tasks["pets"].classes, tasks["fruit"].classes) == (("cat", "dog"), ("fig", "pear", "plum"))
        assert tasks["NA"].mean == pytest.approx(1e6, abs=30)
        assert tasks["007"].std == pytest.approx(0.01, rel=0.3)
        assert tasks["pets"].own_examples == (0.7 * SIZES["pets"], 0.15 * SIZES["pets"])


def test_a_task_that_lacks_some_values_keeps_its_columns_kind_unless_it_is_named():
    frame = long_table({"a": 30, "b": 30})
    words = frame.assign(y=["low", "mid", "high"] * 10 + ["low", "high"] * 15)
    numbers = frame.assign(y=[1.5, 2, 3] * 10 + [2, 3] * 15)
    assert [task.kind for task in Table(words, "y", task_column="t").tasks] == ["multiclass"] * 2
    assert [task.kind for task in Table(numbers, "y", task_column="t").tasks] == ["regression"] * 2
    named = Table(numbers, "y", task_column="t", kinds={"y": "multiclass", "b": "binary"}, positive={"b": 2})
    assert [task.classes for task in named.tasks] == [("1.5", "2", "3"), ("3", "2")]


def test_several_targets_give_an_example_for_each_label():
    frame = long_table({"a": 40, "b": 40}).assign(z=lambda rows: (3 * rows.x).where(rows.index % 4 > 0))
    data = Table(frame, "y,z", task_column="t")
    assert [task.name for task in data.tasks] == ["a/y", "b/y", "a/z", "b/z"]
    assert counts(data).sum(axis=1).tolist() == [40, 40, 30, 30]
    examples = data.examples
    inputs = {name: examples.inputs[rows][:, 0] for name, rows in examples.splits.items()}
    assert set(inputs["train"]).isdisjoint([*inputs["val"], *inputs["test"]])
    of_z = np.flatnonzero(examples.labels.task >= 2)
    assert np.corrcoef(examples.inputs[of_z][:, 0], examples.labels.values[of_z])[0, 1] > 0.9999


def test_the_split_is_drawn_within_each_task():
    data = Table(long_table({"a": 4, "b": 20, "c": 2000}), "y", task_column="t")
    assert counts(data).tolist() == [[2, 1, 1], [14, 3, 3], [1400, 300, 300]]


def test_a_group_that_spans_tasks_lies_in_one_split():
    frame = long_table({"a": 20, "b": 100, "c": 400})
    frame["person"] = np.concatenate([np.arange(20), np.arange(100), np.arange(400) // 2])
    data = Table(frame, "y", task_column="t", group_column="person")
    people = [set(frame["person"][rows]) for rows in data.examples.splits.values()]
    assert sum(map(len, people)) == 200
    assert counts(data).tolist() == [[14, 3, 3], [70, 15, 15], [280, 60, 60]]


def test_a_split_column_is_kept_and_its_absent_split_drawn():
    frame = long_table({"a": 50, "b": 250}).assign(
        part=lambda rows: np.where(rows.index % 5, "train", "test")
    )
    data = Table(frame, "y", task_column="t", split_column="part")
    assert data.examples.splits["test"].tolist() == list(range(0, 300, 5))
    assert counts(data)[:, 1].tolist() == [6, 30]


def test_blank_rows_and_small_tasks_are_named_and_the_rest_train(caplog):
    frame = long_table({"a": 30, "b": 30, "tiny": 3, "one": 1, "flat": 10, " ": 2})
    frame.loc[frame["t"] == "flat", "y"] = 1.5
    assert [task.name for task in Table(frame, "y", task_column="t").tasks] == ["a", "b"]
    assert "'t' is blank are left out (2). The first is row 74" in caplog.text
    assert "'flat': only one value in the training split. 'one', 'tiny': fewer than 4" in caplog.text


@pytest.mark.parametrize(
    ("column", "settings", "message"),
    [
        (["a", "b"] * 20, {"task_column": "tt"}, "Unknown column 'tt'. Did you mean 't'"),
        ([""] * 40, {}, "task column 't' is blank"),
        ([*range(39), 0], {}, "has 39 values in 40 rows"),
        (np.arange(40) // 3, {}, "No task can be learned.*too few to split"),
        (["a", "b"] * 20, {"group_column": "t"}, "cannot be data.split_column or data.group_column"),
        (["New York", "new york", "a  b", "a b"] * 10, {}, "'a  b' and 'a b', 'New York' and 'new york'"),
    ],
)
def test_a_bad_task_column_is_refused(column, settings, message):
    with pytest.raises(InputError, match=message):
        Table(long_table({"a": 40}).assign(t=column), "y", **{"task_column": "t", **settings}).load()


def test_faults_are_listed_together(caplog):
    frame = long_table({"a": 20, "A": 20, "tiny": 2}).astype({"y": object, "x": object})
    frame.loc[3, "y"], frame.loc[5, "x"] = "high", "low"
    with pytest.raises(
        InputError, match=r"(?s)3 problems.*'A' and 'a'.*row 3 of column 'y'.*row 5 of column 'x'"
    ):
        Table(frame, "y", task_column="t").load()
    assert "'tiny': fewer than 4" in caplog.text


def write_images(root, folders, count=6):
    for folder in folders:
        (root / folder).mkdir(parents=True)
        for number in range(count):
            Image.new("RGB", (8, 8), (40 * number, 0, 0)).save(root / folder / f"{number}.png")


def test_folders_give_tasks_and_classes(tmp_path):
    folders = ["amazon/images/bike", "amazon/images/mug", "dslr/NA", "dslr/bike", "dslr/pen"]
    write_images(tmp_path / "root" / "office", folders)
    tasks = Images(str(tmp_path / "root"), size=8).tasks
    assert {task.name: task.classes for task in tasks} == {
        "amazon": ("bike", "mug"),
        "dslr": ("bike", "NA", "pen"),
    }


@pytest.mark.parametrize(
    ("folders", "message"),
    [
        (["cat", "dog"], "label table is not set"),
        (["train/cat", "test/cat"], "besides those that name splits"),
    ],
)
def test_other_folders_are_not_taken_for_tasks(folders, message, tmp_path):
    write_images(tmp_path / "root", folders)
    with pytest.raises(InputError, match=message):
        Images(str(tmp_path / "root"), size=8).load()


def test_an_image_that_several_tasks_label_lies_in_one_split(tmp_path):
    write_images(tmp_path, ["all"], count=20)
    rows = [(f"{n}.png", rater, n * (1 + len(rater)) / 7) for rater in ("ann", "bo") for n in range(20)]
    labels = pd.DataFrame(rows, columns=["image", "rater", "score"])
    examples = Images(str(tmp_path / "all"), labels, task_column="rater", size=8).examples
    assert [task.name for task in examples.tasks] == ["ann", "bo"]
    assert sum(len(set(rows % 20)) for rows in examples.splits.values()) == 20
    np.testing.assert_array_equal(examples.inputs[np.arange(20)], examples.inputs[np.arange(20, 40)])


def test_datasets_by_task_must_name_known_tasks_in_every_split():
    items = [([float(row)], row % 2) for row in range(8)]
    with pytest.raises(InputError, match=r"Unknown task in the val data: 'norht'\. Did you mean 'north'"):
        Datasets({"north": items}, {"norht": items}, {"north": items}, ["north"]).load()
    with pytest.raises(InputError, match="Give the test data as a dict"):
        Datasets({"north": items}, {"north": items}, items, ["north"]).load()
