"""Tasks that join a finished run."""

import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch

import mtg
from mtg.data import Table
from mtg.errors import InputError
from tests.own import Stores, shops
from tests.tiny import train

QUIET = {"enable_progress_bar": False}
NARROW = {"width": 16, "dropout": 0.0, "input_dropout": 0.0, "skip": True}
GROUPS = [[str(store) for store in range(first, 12, 2)] for first in (0, 1)]


def fitted(folder, frame, heads, **data):
    return mtg.fit(
        "table",
        out=folder,
        data=Table(frame, "y", task_column="store", batch_size=64, **data),
        method="fixed",
        method_args={"groups": GROUPS},
        heads=heads,
        tune=None,
        backbone=NARROW,
        optimizer={"lr": 0.02, "weight_decay": 0.1},
        trainer=QUIET | {"max_epochs": 5},
    )


def stores(form="numbers"):
    """Twelve old stores, twenty rows each of eight new ones, and their other rows."""
    frame = Stores(20, 120, form).frame
    new = frame[frame["store"] >= 12]
    return frame[frame["store"] < 12], new.iloc[: 8 * 20], new.iloc[8 * 20 :]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return fitted(tmp_path_factory.mktemp("stores") / "run", stores()[0], "pooled")


@pytest.mark.parametrize(
    ("heads", "form"),
    [("pooled_by_task", "numbers"), ("own", "numbers"), ("own", "classes"), ("pooled", "classes")],
)
def test_new_tasks_of_twenty_rows_join_their_groups_and_old_answers_stay(heads, form):
    old_rows, rows, later = stores(form)
    old = fitted("run", old_rows, heads)
    new = old.add_tasks(rows)
    assert new.folder.name == "run-added-1"
    assert [{int(task) % 2 for task in group} for group in new.grouping.groups] == [{0}, {1}]
    pd.testing.assert_frame_equal(new.predict(old_rows), old.predict(old_rows), check_exact=True)
    assert new.test(later)["test"]["mean_loss"] < {"numbers": 0.15, "classes": 0.7}[form]


def test_the_command_writes_a_run_that_reports_exports_and_grows_again(run, cli):
    _, rows, later = stores()
    before = {path: path.read_bytes() for path in run.folder.rglob("*") if path.is_file()}
    rows[rows["store"] < 19].to_csv("new.csv", index=False)
    status, printed, _ = cli("add-tasks", run.folder, "new.csv", "--out", "grown")
    assert status == 0
    assert ["13", "20", "1", "100%", "sure"] in map(str.split, printed.splitlines())
    assert before == {path: path.read_bytes() for path in run.folder.rglob("*") if path.is_file()}
    assert "Added after training" in Path("grown/report.html").read_text()

    last = rows[rows["store"] == 19]
    again = mtg.Run("grown").add_tasks(
        last.drop(columns=["store", "y"]), "again", labels=last["y"], task="19"
    )
    answers = again.predict(later)["y"]
    assert (answers - later["y"]).abs().mean() < 2
    session = onnxruntime.InferenceSession(again.export("model.onnx", "onnx"))
    inputs = next(again._stored.reader(mtg.data.request.Request(later[:8])).inputs()).numpy()
    exported = session.run(None, {"input": inputs, "task": later["store"][:8].to_numpy()})
    np.testing.assert_allclose(exported[0][:, 0], answers[:8], rtol=1e-5)


def test_a_task_of_noise_is_unsure(run):
    rows = stores()[1].head(6).assign(store="odd one", x0=0.0, x1=0.0)
    results = run.add_tasks(rows, "grown").results
    assert results["tasks"]["odd one"]["added"]["probability"] < 0.9
    assert results["unsure"] == ["odd one"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows.replace({"store": {12: 3}}), "already has the task '3'"),
        (lambda rows: rows.astype({"store": float}).replace({"store": {12: 3}}), "already has the task '3"),
        (lambda rows: rows.head(17), "Task '13' has too few labelled rows to be placed: 2"),
        (lambda rows: rows.assign(y=1.0), "only one value"),
        (lambda rows: rows.assign(y="high"), "high"),
        (lambda rows: rows.drop(columns="y"), "lacks the target column"),
        (lambda rows: rows.drop(columns="store"), "lacks the task column"),
        (lambda rows: rows.head(0), "no rows"),
    ],
)
def test_bad_rows_are_refused_and_nothing_is_written(run, change, message):
    with pytest.raises(InputError, match=message):
        run.add_tasks(change(stores()[1]), "grown")
    assert not list(Path().iterdir())


def test_no_folder_is_overwritten(run):
    with pytest.raises(InputError, match="never overwritten"):
        run.add_tasks(stores()[1], run.folder)


@pytest.mark.parametrize(("train", "val", "test"), [("train", "val", "Test"), (0, 1, 2)])
def test_rows_that_are_marked_for_testing_are_not_learned_from(train, val, test, run, warned):
    config = shutil.copytree(run.folder, Path("run")) / "config.yaml"
    config.write_text("data: {init_args: {split_column: part}}")
    _, rows, later = stores()
    both = pd.concat([rows.assign(part=[train, val] * (len(rows) // 2)), later.assign(part=test)])
    assert mtg.Run("run").add_tasks(both, "grown").results["tasks"]["12"]["added"]["rows"] == 20
    assert "marks as test rows are left out (800)" in warned()
    with pytest.raises(mtg.InputError, match="names no split"):
        mtg.Run("run").add_tasks(both.replace({"part": {test: "held out"}}), "other")


def test_a_task_takes_the_kind_that_its_labels_have_where_the_old_ones_differ():
    train("run", data="tests.own.Shops", backbone="tests.tiny.Plain")
    frame = shops().replace(
        {"shop": {"pets": "pets 2", "007": "008", "fruit": "fruit 2"}, "y": {"fig": "date"}}
    )
    new = mtg.Run("run").add_tasks(frame[frame["shop"] != "NA"])
    assert {task.name: (task.kind, task.classes) for task in new.model.tasks[4:]} == {
        "008": ("regression", ()),
        "fruit 2": ("multiclass", ("date", "pear", "plum")),
        "pets 2": ("binary", ("cat", "dog")),
    }


def test_a_run_of_datasets_takes_arrays():
    train("run", data="tests.own.Sensors", backbone="tests.tiny.Plain")
    inputs = torch.randn(60, 4, generator=torch.Generator().manual_seed(0))
    new = mtg.Run("run").add_tasks(inputs, labels=(inputs[:, 3] > 0).float(), task="back")
    assert (
        new.test(inputs, (inputs[:, 3] > 0).float(), task="back")["tasks"]["back"]["test"]["accuracy"] > 0.8
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "each has its own examples"),
        ({"data": "tests.own.Stores", "method": "embedding"}, "weights for each task"),
    ],
)
def test_a_run_that_would_need_training_says_so(settings, message):
    train("run", **settings)
    with pytest.raises(InputError, match=message):
        mtg.Run("run").add_tasks(stores()[1])
