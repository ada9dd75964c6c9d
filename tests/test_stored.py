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
