from pathlib import Path

import pandas as pd
import pytest

import mtg
from mtg.config import Config
from mtg.studies import jobs
from mtg.studies.plan import grouping_entries
from mtg.training.methods import Mtl
from tests.tiny import TINY, results_of, tiny_file, train

QUICK = {"trainer": {"max_epochs": 1}}


@pytest.fixture
def without_pages(monkeypatch):
    monkeypatch.setattr("mtg.api.write_report", lambda folder: None)


def finished():
    return {path.parent.name: path.stat().st_mtime_ns for path in Path("study").glob("*/results.json")}


@pytest.mark.usefixtures("without_pages")
@pytest.mark.slow
def test_shards_cover_the_study_once_and_match_single_runs():
    study = {"methods": ["som", "mtl"], "groups": [2, 3], "seeds": [0, 1], "out": "study", **QUICK}
    mtg.compare(TINY, shard=(1, 2), **study)
    first = finished()
    comparison = mtg.compare(TINY, **study)
    assert len(first) == 3
    assert len(comparison.runs) == 6
    assert first.items() < finished().items()
    assert results_of("study/som-k3-seed1") == train("alone", QUICK, method="som", groups=3, seed=1)
    with pytest.raises(mtg.InputError, match="max_epochs was 1 and is now 3"):
        mtg.compare(TINY, methods=["random"], out="study")


@pytest.mark.usefixtures("without_pages")
def test_a_failed_run_loses_no_other_and_is_tried_again(monkeypatch):
    def fail_on_seed_0(config, *rest, fit=jobs.fit):
        if config["seed"] == 0:
            raise RuntimeError("out of memory")
        fit(config, *rest)

    study = {"methods": ["mtl"], "seeds": [0, 1], "out": "study", **QUICK}
    with monkeypatch.context() as patch:
        patch.setattr(jobs, "fit", fail_on_seed_0)
        with pytest.raises(mtg.InputError, match="mtl-k1-seed0 failed"):
            mtg.compare(TINY, **study)
    assert list(finished()) == ["mtl-k1-seed1"]
    assert len(mtg.compare(TINY, **study).runs) == 2
    assert not list(Path("study").rglob("error.txt"))


@pytest.mark.usefixtures("without_pages")
def test_one_search_serves_every_k_and_counts_for_each():
    runs = mtg.compare(TINY, methods=["tag"], groups=[2, 3], seeds=[0], out="study", **QUICK).runs
    first, second = (mtg.Run(f"study/tag-k{k}-seed0").results for k in (2, 3))
    assert len(runs) == 2
    assert 0 < first["search_seconds"] == second["search_seconds"] < second["seconds"]


def test_evaluate_from_the_command_line(cli):
    Path("mine.csv").write_text("task,group\nyes,a\ncolour,a\nsize,b\nrare,b\n")
    command = [
        "evaluate",
        "--config",
        tiny_file("."),
        "--grouping",
        "mine.csv",
        "--seeds",
        "0",
        "--out",
        "study",
    ]
    assert cli(*command, "--baselines", "mtl")[0] == 0
    table = pd.read_csv("study/comparison.csv")
    assert {"groups", "seed", "total_error", "mean_loss", "worst_loss", "seconds"} < set(table)
    assert set(table["method"]) == {"mine", "mtl"}
    assert mtg.Grouping.load("study/mine-k2-seed0") == mtg.Grouping.load("mine.csv")
    Path("mine.csv").write_text("task,group\nyes,a\ncolor,a\nsize,b\nrare,b\n")
    assert "Did you mean 'colour'" in cli(*command)[2]


def test_published_groupings_are_taken_at_each_k():
    entries = grouping_entries(Config.resolve(["celeba9"], {}), ["hoa"], [2, 3])
    assert [(entry.label, entry.config["groups"]) for entry in entries] == [
        ("published-hoa", 2),
        ("published-hoa", 3),
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--shard 2/2", "I from 0"),
        ("--shard half", "I/N"),
        ("--seeds a", "list of numbers"),
        ("--seed 1", "Did you mean '--seeds'"),
        ("--methods smo", "Did you mean 'som'"),
        ("--groups 2,9", "more than the 4 tasks"),
        ("--method_args.prio 0", "Did you mean 'prior'"),
    ],
)
def test_a_bad_study_is_refused_before_any_run(arguments, message, cli):
    status, _, error = cli("compare", "--config", tiny_file("."), "--out", "study", *arguments.split())
    assert status == 2
    assert message in error
    assert not Path("study").exists()


class SameCost(Mtl):
    matches_cost = True


def test_an_equal_cost_baseline_is_filed_under_the_k_that_it_matches(monkeypatch):
    sizes = []
    monkeypatch.setattr(jobs, "fit", lambda config, *rest: sizes.append(config["groups"]))
    mtg.compare(TINY, methods=[f"{__name__}.SameCost", "mtl"], groups=[2, 3], seeds=[0], out="study")
    assert sizes == [2, 3, 1]


def test_two_runs_cannot_share_a_folder():
    halves = mtg.Grouping([["yes", "colour"], ["size", "rare"]])
    with pytest.raises(mtg.InputError, match="both be stored as random-k2-seed0"):
        mtg.evaluate(TINY, groupings={"random": halves}, baselines=["random"], out="study")
