import json
import sys

import pandas as pd
import pytest

from mtg.cli import main
from mtg.problems.benchmark import Trial


@pytest.fixture
def run(capsys):
    def call(line, status=0):
        assert main(["benchmark", *line.split()]) == status
        output = capsys.readouterr()
        return output.err if status else output.out

    return call


@pytest.mark.parametrize("problem", ["convex", "mixed-linear --noise 0.5", "mixed-nonlinear --noise 0"])
def test_json_holds_the_means_over_runs(run, problem):
    result = json.loads(run(f"{problem} --objectives 20 --solutions 2 --runs 2 --seed 3 --steps 20 --json"))
    assert result["worst"] > result["average"] > 0
    assert (result["method"], result["runs"], result["published_worst"]) == ("stch-set", 2, None)


def test_all_methods_with_marks_and_published_results(run):
    lines = run("convex --objectives 128 --solutions 5 --runs 5 --steps 100 --method all").splitlines()
    rows = {line.split()[2]: line for line in lines if line.split()[:1] == ["128"]}
    assert list(rows) == ["ls", "tch", "stch", "most", "som", "tch-set", "stch-set"]
    assert rows["ls"].count("(-)") == 2
    assert "0.191" in rows["stch-set"]
    assert "(" not in rows["stch-set"]


def test_results_that_cannot_be_compared_are_flagged(run):
    text = run("mixed-nonlinear --solutions 5 --runs 1 --steps 1")
    assert "7.43 " in text
    assert "3.48*" in run("mixed-linear --solutions 5 --noise 1 --runs 1 --steps 1")
    assert "0.0949?" in text
    assert "misprint" in text


def test_an_interrupted_table_resumes(run, tmp_path, monkeypatch):
    line = "convex --objectives 128 --runs 2 --steps 5 --json"
    real = Trial._run
    started = []

    def interrupted_once(trial):
        started.append(trial.setting.solutions)
        if len(started) == 3:
            raise KeyboardInterrupt
        return real(trial)

    whole = [row["worst"] for row in json.loads(run(line))["results"]]
    monkeypatch.setattr(Trial, "_run", interrupted_once)
    run(f"{line} --out {tmp_path}", status=130)
    run(f"{line} --out {tmp_path}")
    assert started == [3, 4, 5, 5, 6, 8, 10]
    assert list(pd.read_csv(tmp_path / "benchmark.csv").worst) == pytest.approx(whole)
    run(f"{line} --out {tmp_path} --seed 1")
    assert len(started) == 13


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("mixed_linear", "Did you mean 'mixed-linear'"),
        ("convex --method som,tchset", "Did you mean 'tch-set'"),
        ("convex --form paper", "Unknown form"),
        ("convex --recipe fast", "Unknown recipe"),
        ("convex --noise 0.1", "has no noise"),
        ("mixed-linear --noise -1", "at least 0"),
        ("convex --objectives 0 --solutions 2", "objectives must be at least 1"),
        ("convex --objectives 77", "Give both --objectives and --solutions"),
        ("convex --objectives 10000000000 --solutions 5", "will not fit in memory"),
        ("convex --runs 0", "runs must be"),
        ("convex --seed -1", "seed must be"),
        ("mixed-linear --noise 1e30 --objectives 5 --solutions 2", "noise"),
    ],
)
def test_bad_input_is_one_message(run, line, message):
    assert message in run(line, status=2)


@pytest.mark.parametrize(("module", "option"), [("ot", "--method all"), ("schedulefree", "--recipe paper")])
def test_a_missing_extra_is_named(run, monkeypatch, module, option):
    monkeypatch.setitem(sys.modules, module, None)
    assert "[benchmark]" in run(f"convex {option}", status=2)
