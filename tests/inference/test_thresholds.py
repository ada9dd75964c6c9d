"""Binary tasks are decided at thresholds that validation data chose."""

import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import balanced_accuracy_score, f1_score, precision_score, recall_score

import mtg
from mtg.data import Task
from mtg.errors import InputError
from mtg.tasks.thresholds import best_thresholds
from tests.own import shops
from tests.test_stored import STORED

QUICK = {"tune": None, "forest": False, "groups": 2, "backbone": {"members": 1, "width": 8}}


def patients():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(2000, 2)), columns=["a", "b"])
    rare = table.a + random.normal(size=len(table)) > 2.2
    splits = np.repeat(["train", "val", "test"], [1000, 500, 500])
    return table.assign(
        rare=rare.astype(int), pet=np.where(table.b > 0, "dog", "cat"), size=table.b**2, split=splits
    )


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    settings = QUICK | {"trainer": {"max_epochs": 25}, "out": tmp_path_factory.mktemp("decided")}
    return mtg.fit(patients(), targets=["rare", "pet", "size"], split_column="split", **settings)


@pytest.mark.parametrize(("rule", "metric"), [("f1", f1_score), ("balanced", balanced_accuracy_score)])
def test_no_other_threshold_does_better_on_validation_data(rule, metric):
    random = np.random.default_rng(0)
    logits = torch.tensor(random.normal(size=(80, 1)).round(1))
    labels = (logits[:, 0] + torch.tensor(random.normal(size=80)) > 1).double()
    probabilities = logits[:, 0].float().sigmoid()
    chosen = best_thresholds(Task("rare"), logits, labels)[rule]
    assert metric(labels, probabilities >= chosen) == max(
        metric(labels, probabilities >= one) for one in probabilities
    )


def test_predict_test_and_the_results_agree_and_f1_rises(run):
    test = patients().query("split == 'test'")
    decided = run.predict(test, threshold="f1", probabilities=True)
    assert list(decided) == ["rare", "rare:1", "pet", "pet:dog", "size"]
    assert set(decided["pet"]) == {"cat", "dog"}
    scored = run.test(test, threshold="f1")["tasks"]["rare"]["test"]
    stored = run.results["tasks"]["rare"]["thresholds"]["f1"]
    for name, metric in {"f1": f1_score, "precision": precision_score, "recall": recall_score}.items():
        assert scored[name] == pytest.approx(metric(test["rare"], decided["rare"])) == stored[name]
    assert stored["f1"] > run.results["tasks"]["rare"]["test"]["f1"] + 0.1
    assert "With --threshold f1" in (run.folder / "report.html").read_text(encoding="utf-8")


def test_the_commands_take_a_number(run, cli):
    patients().to_csv("new.csv", index=False)
    decided = pd.read_csv(io.StringIO(cli("predict", run.folder, "new.csv", "--threshold", "0.1")[1]))
    assert decided["rare"].tolist() == (run.predict("new.csv")["rare"] >= 0.1).astype(int).tolist()
    assert (
        json.loads(cli("test", run.folder, "new.csv", "--threshold", "0.1", "--json")[1])["tasks"]["pet"][
            "test"
        ]["threshold"]
        == 0.1
    )
    assert "Precision" in cli("test", run.folder, "new.csv", "--threshold", "balanced")[1]
    status, _, error = cli("predict", run.folder, "new.csv", "--threshold", "30")
    assert (status, "a number between 0 and 1" in error) == (2, True)


def test_in_a_long_table_only_the_binary_tasks_are_decided():
    run = mtg.fit(shops(), targets="y", task_column="shop", trainer={"max_epochs": 2}, **QUICK)
    plain, decided = run.predict(shops())["y"], run.predict(shops(), threshold=0.5)["y"]
    is_binary = shops()["shop"] == "pets"
    assert decided[is_binary].tolist() == ["dog" if answer >= 0.5 else "cat" for answer in plain[is_binary]]
    assert decided[~is_binary].tolist() == plain[~is_binary].tolist()


def test_a_stored_run_says_how_to_get_thresholds():
    run, table = mtg.Run(STORED / "format-1/run"), STORED / "format-1/table.csv"
    with pytest.raises(InputError, match=r"chose no thresholds.*mtg fit --config"):
        run.predict(table, threshold="f1")
    assert len(run.predict(table, threshold=0.3))


def test_a_run_reports_its_size_and_latency(run, cli):
    assert run.results["bytes"] >= 4 * run.results["parameters"]
    text = " ".join(cli("report", run.folder)[1].split())
    assert f"ms on {run.results['latency_hardware']}" in text


def test_predicting_imports_neither_lightning_nor_the_plots(run):
    patients().head().to_csv("new.csv", index=False)
    code = f"""import sys, mtg
from mtg.cli import main
assert main(["predict", {str(run.folder)!r}, "new.csv"]) == 0
mtg.predict({str(run.folder)!r}, "new.csv")
slow = {{"pytorch_lightning", "lightning_fabric", "torchmetrics", "matplotlib", "scipy", "sklearn", "torch._dynamo"}}
print(sorted(slow & set(sys.modules)))"""
    assert subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.endswith("[]\n")


def test_each_task_may_have_its_own_rule(run, cli):
    table = patients()
    table.to_csv("patients.csv", index=False)
    assert (
        cli("predict", run.folder, "patients.csv", "--threshold", "{rare: f1}", "--out", "decided.csv")[0]
        == 0
    )
    decided = pd.read_csv("decided.csv")
    assert list(decided.rare) == list(run.predict(table, threshold="f1").rare)
    assert list(decided.pet) == list(run.predict(table, threshold=0.5).pet)
    with pytest.raises(InputError, match="binary task 'size'"):
        run.predict(table, threshold={"size": 0.3})
