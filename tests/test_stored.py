"""Every release opens what earlier ones stored. The folders in stored/ are never written again."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import mtg
from mtg.config import Config

STORED = Path(__file__).parent / "stored"


@pytest.fixture(params=sorted(path.name for path in STORED.iterdir()))
def folder(request, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / request.param, "copy"))
    return Path("run")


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
