"""The setting `groups: auto`."""

import os
from pathlib import Path
from unittest import mock

import pytest

import mtg
from mtg.errors import InputError, Stopped
from tests.processes import launch
from tests.tiny import TINY, results_of, tiny_file, train


@pytest.mark.slow
def test_it_finds_the_planted_number_and_says_why():
    data = {"class_path": "Planted", "rows": 2000, "sizes": [2, 3, 2, 2], "kind": "regression"}
    run = mtg.fit("table", data=data, groups="auto", out="run")
    assert sorted(map(len, run.grouping.groups)) == [2, 2, 2, 3]
    assert [trial["groups"] for trial in run.results["group_count"]["tried"]] == [1, 2, 3, 4, 5]
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "show 4 clusters" in page
    assert "What each further model gains and costs" in page


def test_it_picks_one_model_for_noise_and_the_same_command_finds_its_run(cli):
    noise = ["--data", "Planted", "--data.sizes=[1]", "--data.noise_tasks=3", "--data.rows=400"]
    command = ["fit", "--config", tiny_file("."), *noise, "--groups", "auto", "--out", "run"]
    status, out, _ = cli(*command)
    assert status == 0
    assert "one model is enough" in " ".join(out.split())
    assert results_of("run")["groups"] == 1
    assert cli(*command, "--resume")[0] == 0


def test_constraints_narrow_its_choice():
    results = train("run", groups="auto", apart=[["yes", "size", "rare"]])
    assert results["groups"] >= 3
    assert len({results["tasks"][name]["group"] for name in ("yes", "size", "rare")}) == 3
    with pytest.raises(InputError, match="through other tasks"):
        train("other", groups="auto", apart=[["yes", "size"]], together=[["yes", "size"]])


def test_a_method_without_a_k_tries_none_and_a_study_asks_for_a_list():
    assert "group_count" not in train("run", groups="auto", method="mtl")
    with pytest.raises(InputError, match="--groups 1,2,3,4"):
        mtg.compare(TINY | {"groups": "auto"})


@pytest.mark.parametrize("layer", [{}, {"heads": "pooled"}])
def test_tasks_with_their_own_examples_get_trials_too(layer):
    choice = train("run", layer, groups="auto", data={"class_path": "tests.own.Stores"})["group_count"]
    assert len(choice["tried"]) >= 2
    assert (choice["clusters"] is None) == bool(layer)


def test_a_run_that_stops_after_the_choice_ends_as_an_unbroken_one():
    layer = {"groups": "auto", "trainer": {"callbacks": [{"class_path": "tests.tiny.Interrupt"}]}}
    with mock.patch.dict(os.environ, INTERRUPT="20 0 SIGTERM"), pytest.raises(Stopped):
        train("run", layer)
    assert train("run", layer, resume=True) == train("whole", layer)


def choice_in_each_process():
    return train("two", groups="auto", trainer={"devices": 2})["group_count"]


@pytest.mark.slow
def test_two_processes_agree():
    first, second = launch(2, choice_in_each_process)
    assert first == second


def choice_on(device):
    with device.as_accelerator():
        return train("run", groups="auto")["group_count"]["tried"][0]["val_loss"]


def test_a_device_gives_the_trial_of_the_cpu(on_device):
    expected = train("cpu", groups="auto")["group_count"]["tried"][0]["val_loss"]
    assert on_device(choice_on) == pytest.approx(expected, rel=0.1)
