"""A refit learns from every row, and keeps what its run chose."""

import os
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from pytorch_lightning import Trainer

import mtg
from mtg.errors import InputError, Stopped
from mtg.runs import training
from mtg.sklearn import GroupingRegressor
from tests.own import Stores
from tests.processes import launch
from tests.test_stored import STORED
from tests.tiny import train

QUICK = {
    "tune": None,
    "groups": 2,
    "backbone": {"members": 1, "width": 8, "dropout": 0.0, "input_dropout": 0.0},
}


def months(rows=300):
    """The latest rows have a new kind of shop, which sells more."""
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(rows, 2)), columns=["price", "rain"]).assign(
        week=np.arange(rows)
    )
    table["shop"] = np.where(table.week >= 0.85 * rows, "online", random.choice(["town", "mall"], rows))
    return table.assign(sold=table.price + 5 * (table.shop == "online"), late=table.rain > 0)


def files_of(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_it_learns_the_latest_rows_claims_no_score_and_leaves_the_run_as_it_is(cli):
    months().to_csv("months.csv", index=False)
    run = mtg.fit(
        "months.csv", targets="sold,late", time_column="week", out="run", trainer={"max_epochs": 30}, **QUICK
    )
    before = files_of("run")
    assert cli("refit", "run", "--out", "all")[0] == 0
    refit = mtg.Run("all")
    latest = months().tail(30)
    assert (
        refit.test(latest)["tasks"]["sold"]["test"]["rmse"]
        < run.test(latest)["tasks"]["sold"]["test"]["rmse"] / 2
    )
    assert files_of("run") == before
    assert refit.results["samples"] == {"train": 300}
    assert refit.results["test"]["mean_loss"] is None
    assert f"refit of {Path('run').resolve()}" in repr(refit)
    assert "no score of its own" in " ".join(cli("report", "all")[1].split())
    for key in ("assignment", "blend", "forest", "thresholds"):
        assert refit._stored.description[key] == run._stored.description[key]
    assert "never overwritten" in cli("refit", "run", "--out", "all")[2]
    assert refit.refit().grouping == run.grouping


def test_it_stops_where_the_run_kept_its_weights():
    results = train("run", trainer={"max_epochs": 20}, optimizer={"lr": 0.2}, data={"rows": 48})
    assert results["best_epoch"] < 19
    fit, epochs = Trainer.fit, []

    def counted(trainer, *arguments, **others):
        fit(trainer, *arguments, **others)
        epochs.append(trainer.global_step / trainer.num_training_batches)

    with mock.patch.object(Trainer, "fit", counted):
        mtg.Run("run").refit()
    assert epochs == [results["best_epoch"] + 1]


@pytest.mark.parametrize(
    "layer",
    [
        {"method": "random"},
        {"method": "ensemble"},
        *(
            pytest.param(layer, marks=pytest.mark.slow)
            for layer in (
                {"method": "random", "serve": "one"},
                {"method": "som"},
                {"method": "tag"},
                {"method": "dmtg"},
                {"method": "wide"},
                {"method": "stl"},
                {"method": "forest"},
                {"groups": "auto"},
                {"data": {"class_path": "tests.own.Stores"}, "heads": "pooled"},
                {"data": {"class_path": "tests.own.Stores"}, "method_args": {"route": True}},
            )
        ),
    ],
)
def test_every_kind_of_run_keeps_its_groups_and_blend(layer):
    train("run", layer)
    run = mtg.Run("run")
    refit = run.refit()
    assert refit.grouping == run.grouping
    assert refit._stored.serving.weights.equal(run._stored.serving.weights)


def test_a_frame_that_the_run_no_longer_has_is_asked_for(warned):
    table = months().assign(split=np.repeat(["train", "val", "test"], 100))
    run = mtg.fit(
        table,
        targets=["sold", "late"],
        split_column="split",
        ignore="week",
        out="run",
        trainer={"max_epochs": 2},
        **QUICK,
    )
    assert run.refit().results["samples"] == {"train": 300}
    with pytest.raises(InputError, match=r"run\.refit\(frame\)"):
        mtg.Run("run").refit()
    assert mtg.Run("run").refit(months(400).assign(extra=np.arange(400) % 7)).results["samples"] == {
        "train": 400
    }
    assert "also reads the columns extra" in warned()
    with pytest.raises(InputError, match="another kind of label for: late"):
        mtg.Run("run").refit(table.assign(late=table.rain))


def test_an_input_with_other_tasks_is_refused_before_anything_is_written():
    frame = Stores().frame
    run = mtg.fit(frame, targets="y", task_column="store", trainer={"max_epochs": 1}, **QUICK)
    with pytest.raises(InputError, match=r"tasks that the run lacks: 99\..*lacks tasks of the run.*: 3\."):
        run.refit(frame.replace({"store": {3: 99}}), "new")
    assert not Path("new").exists()


def test_a_refit_that_is_stopped_goes_on():
    train("run", trainer={"max_epochs": 4})
    interrupt = mock.patch.object(training, "_unwatched", lambda settings: settings)
    config = Path("run/config.yaml")
    config.write_text(
        config.read_text().replace("callbacks: []", "callbacks: [{class_path: tests.tiny.Interrupt}]")
    )
    with interrupt, mock.patch.dict(os.environ, INTERRUPT="5 0 SIGTERM"), pytest.raises(Stopped):
        mtg.Run("run").refit(out="stopped")
    rows = np.zeros((2, 6), np.float32)
    pd.testing.assert_frame_equal(
        mtg.Run("run").refit(out="stopped").predict(rows), mtg.Run("run").refit().predict(rows)
    )


def refit_in_each_process():
    train("run", trainer={"devices": 2})
    return mtg.Run("run").refit(out="all").grouping == mtg.Run("run").grouping


@pytest.mark.slow
def test_two_processes_refit():
    assert launch(2, refit_in_each_process) == [True, True]


@pytest.mark.parametrize(
    ("name", "inputs"),
    [
        ("format-1/run", {"input": "table.csv"}),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in (
                ("format-1/images-run", {"input": "images.zip", "labels": "labels.csv"}),
                ("format-1-defaults-2/long-run", {"input": "long.csv"}),
                ("format-1-defaults-2/maps-run", {"input": "scenes.zip", "labels": "scenes.csv"}),
                ("format-1-defaults-3/pooled-run", {"input": "sales.csv"}),
                ("format-1-defaults-3/text-run", {"input": "reviews.csv"}),
            )
        ),
    ],
)
def test_stored_runs_refit(name, inputs, monkeypatch):
    monkeypatch.chdir(shutil.copytree((STORED / name).parent, "copy"))
    run = mtg.Run(Path(name).name)
    assert run.refit(**inputs).grouping == run.grouping


@pytest.mark.parametrize("arguments", [{"refit": True}, {"validation_fraction": 0}])
def test_an_estimator_can_learn_from_every_row(arguments):
    X = np.random.default_rng(0).normal(size=(60, 2))
    model = GroupingRegressor(2, max_epochs=1, settings=QUICK, **arguments).fit(X, X)
    assert [task.mean for task in model._run.model.tasks] == pytest.approx(X.mean(axis=0))
