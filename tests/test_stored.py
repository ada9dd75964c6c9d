"""Every release opens what earlier ones stored. The folders in stored/ are never written again."""

import json
import pickle
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import default_collate

import mtg
from mtg.config import Config
from mtg.studies.stored import StoredRun
from mtg.training import GroupingModule
from tests.modules.users import rows

STORED = Path(__file__).parent / "stored"
# For each half-trained run, its folder, and where the release that stopped it ended when it resumed it.
ENDINGS = {
    name: (file.parent, ending)
    for file in sorted(STORED.glob("*/endings.json"))
    for name, ending in json.loads(file.read_text()).items()
}


@pytest.fixture
def folder(monkeypatch):
    """Of the first release."""
    monkeypatch.chdir(shutil.copytree(STORED / "format-1", "copy"))
    return Path("run")


@pytest.fixture
def second_release(monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "format-1-defaults-2", "copy"))


@pytest.fixture
def third_release(monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "format-1-defaults-3", "copy"))


@pytest.fixture
def fourth_release(monkeypatch):
    """Gives what its finished runs answered."""
    monkeypatch.chdir(shutil.copytree(STORED / "format-2-defaults-4", "copy"))
    return json.loads(Path("expected.json").read_text())


def test_it_predicts_what_it_did(folder):
    expected = pd.read_csv("predictions.csv").drop(columns="input")
    predicted = mtg.predict(folder, "table.csv").reset_index(drop=True)
    pd.testing.assert_frame_equal(predicted, expected, check_dtype=False, atol=1e-5)


def test_its_results_and_grouping_open(folder):
    run = mtg.Run(folder)
    assert run.grouping.assignment(list(run.results["tasks"])) == [
        t["group"] for t in run.results["tasks"].values()
    ]
    assert all(task in mtg.write_report(folder).read_text() for task in run.results["tasks"])


def test_its_config_and_checkpoint_resume_to_its_results(folder):
    stored = mtg.Run(folder).results
    (folder / "results.json").unlink()
    resumed = mtg.fit(out=folder, resume=True).results
    assert resumed["history"][0] == stored["history"][0]
    assert resumed["test"] == pytest.approx(stored["test"], rel=1e-3)


def test_a_stored_config_trains_without_the_settings_that_came_later():
    stored = Config.resolve([STORED / "format-1/run"], {})
    assert (stored["method_args"]["distil"], stored["method_args"]["looks"]) == (0, 1)
    partial = Config.resolve([{"method": "stch-set", "method_args": {"prior": 0.4}}], {})
    assert partial["method_args"]["distil"] > 0


def test_its_images_run_predicts_tests_and_resumes(folder):
    run, expected = mtg.Run("images-run"), pd.read_csv("image-predictions.csv")
    predicted = run.predict("images.zip")
    assert list(predicted["colour"]) == list(expected["colour"])
    assert list(predicted["bright"]) == pytest.approx(list(expected["bright"]), abs=1e-5)
    assert run.test("images.zip", "labels.csv")["tasks"]["colour"]["test"]["count"] == 40
    stored = run.results["test"]
    Path("images-run/results.json").unlink()
    assert mtg.fit(out="images-run", resume=True).results["test"] == pytest.approx(stored, rel=1e-3)


def test_its_study_opens_and_grows(folder):
    stored = pd.read_csv("study/summary.csv")
    assert list(mtg.Comparison.load("study").summary["mean_loss"]) == pytest.approx(list(stored["mean_loss"]))
    data = {"path": "table.csv", "targets": "ripe,grade,weight", "batch_size": 16}
    trainer = {"max_epochs": 2, "accelerator": "cpu"}
    command = {"groups": 2, "data": data, "backbone": {"width": 2, "blocks": 0}, "trainer": trainer}
    assert mtg.fit("table", out="study/stch-set-k2-seed0", resume=True, **command).results["seed"] == 0
    grown = mtg.compare("table", methods=["stch-set", "mtl"], seeds=[0, 1, 2], out="study", **command)
    assert list(grown.summary["seeds"]) == [3, 3]
    assert "this verdict is optimistic" in grown.sentences["Answer"]


def assert_resumes(folder):
    stored = mtg.Run(folder).results["test"]
    Path(folder, "results.json").unlink()
    resumed = mtg.fit(out=folder, resume=True).results["test"]
    pd.testing.assert_series_equal(pd.Series(resumed), pd.Series(stored), rtol=1e-3)


def test_a_run_on_a_long_table(second_release):
    run = mtg.Run("long-run")
    run.predict("long.csv", probabilities=True, out="now.csv")
    now, expected = (pd.read_csv(name, keep_default_na=False) for name in ("now.csv", "long-predictions.csv"))
    is_class = expected["shop"] == "fruit"
    assert now[is_class]["y"].equals(expected[is_class]["y"])
    assert list(now[~is_class]["y"].astype(float)) == pytest.approx(
        list(expected[~is_class]["y"].astype(float)), abs=1e-3
    )
    assert now.columns.equals(expected.columns)
    assert run.test("long.csv")["tasks"]["007"]["test"]["count"] == 90
    assert "fruit" in mtg.write_report("long-run").read_text()
    assert StoredRun.load(Path("long-run")).data["rivals"] == ["embedding"]
    assert len(GroupingModule.load_from_checkpoint("long-run/checkpoints/last.ckpt").models) == 2
    assert_resumes("long-run")


def test_a_run_with_maps(second_release):
    run = mtg.Run("maps-run")
    with np.load("maps-predictions.npz") as expected:
        for task, maps in run.predict("scenes.zip").items():
            assert np.isclose(np.stack(maps), expected[task], atol=1e-4).mean() > 0.999
    assert [task["test"]["count"] for task in run.test("scenes.zip", "scenes.csv")["tasks"].values()] == [
        20,
        16,
        20,
    ]
    assert_resumes("maps-run")


def test_a_tuned_study_with_an_ensemble_and_dates(second_release):
    predicted = mtg.predict("study/ensemble-k2-seed0", "table.csv")
    pd.testing.assert_frame_equal(
        predicted, pd.read_csv("predictions.csv", index_col="input"), check_dtype=False, atol=1e-4
    )
    stored = pd.read_csv("study/summary.csv")
    assert list(mtg.Comparison.load("study").summary["mean_loss"]) == pytest.approx(list(stored["mean_loss"]))
    assert_resumes("study/stch-set-k2-seed0")
    command = {
        "data": {"path": "table.csv", "targets": "ripe,weight", "batch_size": 32},
        "backbone": {"width": 4, "blocks": 0},
        "trainer": {"max_epochs": 2},
    }
    grown = mtg.compare("table", groups=2, methods=["stch-set", "mtl"], seeds=[0, 1], out="study", **command)
    assert list(grown.summary["seeds"]) == [2, 2, 1]


def test_a_pooled_run_with_dates_and_a_task_that_was_added(third_release):
    expected = pd.read_csv("sales-predictions.csv")["sales"].to_numpy()
    assert list(mtg.predict("added-run", ["sales.csv", "new_store.csv"])["sales"]) == pytest.approx(
        expected, rel=1e-4
    )
    assert "s4" in mtg.write_report("added-run").read_text()
    again = mtg.Run("pooled-run").add_tasks("new_store.csv")
    assert again.grouping == mtg.Run("added-run").grouping
    assert_resumes("pooled-run")


def test_a_text_run_resumes_and_opens_without_its_encoder(third_release):
    expected = pd.read_csv("text-predictions.csv")["label"]
    encoder = Path("encoder").rename("elsewhere")
    assert list(mtg.predict("text-run", "reviews.csv")["label"]) == pytest.approx(list(expected), abs=1e-4)
    encoder.rename("encoder")
    assert_resumes("text-run")


def test_a_study_of_the_single_model_rivals(third_release):
    for run, expected in pd.read_csv("study-predictions.csv").items():
        predicted = mtg.predict(Path("study", run), "sales.csv")["sales"][::8]
        assert list(predicted) == pytest.approx(list(expected), rel=1e-3), run
    stored, study = pd.read_csv("study/summary.csv"), mtg.Comparison.load("study")
    for column in ("mean_loss", "held_out_gain"):
        assert list(study.summary[column]) == pytest.approx(list(stored[column]), nan_ok=True)
    for method in ("uncertainty", "famo", "pcgrad"):
        assert_resumes(f"study/{method}-k1-seed0")


def test_pickled_estimators(third_release):
    regressor, classifier = pickle.loads(Path("estimators.pickle").read_bytes())
    inputs = pd.read_csv("sales.csv")[["price", "rain", "store"]].head(20)
    predicted = np.hstack([regressor.predict(inputs), *classifier.predict_proba(inputs)])
    assert predicted == pytest.approx(pd.read_csv("estimator-predictions.csv").to_numpy(), abs=1e-4)
    assert set(classifier.predict(inputs)[:, 0]) <= {"up", "down"}
    assert sorted(task for group in regressor.grouping_.groups for task in group) == ["a", "b"]


@pytest.mark.parametrize(
    ("name", "inputs"),
    [("table-run", "fruit.jsonl"), ("refit-run", "fruit.jsonl"), ("vision-run", "photos.zip")],
)
def test_a_blend_with_a_forest_its_refit_and_a_pretrained_encoder(name, inputs, fourth_release):
    shutil.rmtree("encoder")
    expected = pd.DataFrame(fourth_release["answers"][name])
    assert mtg.predict(name, inputs)[list(expected)][::8].to_numpy() == pytest.approx(
        expected.to_numpy(), abs=1e-4
    )
    assert all(task in mtg.write_report(name).read_text() for task in expected)


def test_thresholds_and_affinities(fourth_release):
    run = mtg.Run("table-run")
    assert list(run.predict("fruit.jsonl", threshold="f1")["ripe"][::8]) == fourth_release["decisions"]
    assert run.score([["ripe", "weight"], ["size", "soft"]]) == pytest.approx(
        fourth_release["score"], abs=1e-4
    )


def test_a_run_of_a_users_own_module(fourth_release):
    run = mtg.Run("module-run")
    loss = run.module_for("count1").net.task_losses(default_collate(rows(96, seed=2)))["count1"]
    assert loss.item() == pytest.approx(run.results["tasks"]["count1"]["test"]["loss"], abs=1e-4)


@pytest.fixture
def alike_on_every_cpu(monkeypatch):
    """The endings were reached with these two changes, without which they depend on the CPU.

    torch's dropout draws other masks on Intel's CPUs. And the gradient of a bias before a batch norm is only rounding
    error, which Adam scales up to whole steps.
    """

    def dropout(input, p=0.5, training=True, inplace=False):
        return input * (torch.rand(input.shape) >= p) / (1 - p) if training and p else input

    def drop_rounding_errors(module, optimizer):
        for weight in module.parameters():
            if weight.grad is not None:
                weight.grad[weight.grad.abs() < 1e-5] = 0

    monkeypatch.setattr(GroupingModule, "on_before_optimizer_step", drop_rounding_errors)
    monkeypatch.setattr(torch.nn.functional, "dropout", dropout)


@pytest.mark.usefixtures("alike_on_every_cpu")
@pytest.mark.parametrize("name", ENDINGS)
def test_a_half_trained_run_trains_on_to_where_its_release_ended(name, monkeypatch):
    release, expected = ENDINGS[name]
    monkeypatch.chdir(shutil.copytree(release, "copy"))
    if name == "text":
        shutil.copytree(STORED / "format-1-defaults-3/encoder", "encoder")
    for data in (
        "format-1-defaults-3/reviews.csv",
        "format-1-defaults-2/scenes.zip",
        "format-1-defaults-2/scenes.csv",
    ):
        shutil.copy(STORED / data, ".")
    with mock.patch.object(
        GroupingModule, "training_step", autospec=True, side_effect=GroupingModule.training_step
    ) as step:
        results = mtg.fit(out=name, resume=True).results

    # A trial that an earlier release began is finished, but is not taken over as the run's own 42 steps.
    # So that run ends where its release did without the half-trained trial.
    assert step.call_count == expected["steps_left"] + (42 if name == "pooled-trial" else 0)
    assert (results["tuned"] and results["tuned"]["settings"]) == expected["tuned"]
    assert [epoch["val_loss"] for epoch in results["history"]] == pytest.approx(
        expected["val_losses"], rel=1e-3
    )
    tasks = results["tasks"].values()
    assert [task["group"] for task in tasks] == expected["groups"]
    assert [task["test"]["loss"] for task in tasks] == pytest.approx(
        expected["test_losses"], rel=1e-3, abs=1e-5
    )
