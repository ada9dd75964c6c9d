import pytest
from sklearn import metrics
from torchmetrics.classification import MulticlassAccuracy

import mtg
from mtg import InputError
from mtg.data import Task
from mtg.training.extra_metrics import ExtraMetrics
from tests.tiny import TASKS, Mixed, train


def test_extra_metrics_score_the_tasks_that_they_suit_and_one_picks_the_epoch():
    extra = ["torchmetrics.classification.BinaryAveragePrecision", "torchmetrics.MeanAbsoluteError"]
    results = train(
        "run",
        metrics=extra,
        monitor="auroc",
        optimizer={"lr": 0.05, "schedule": "constant"},
        trainer={"max_epochs": 6},
    )
    examples = Mixed().examples
    rows = examples.splits["test"]
    answers = mtg.Run("run").predict(examples.inputs[rows])
    for name, column, key, score in (
        ("yes", 0, "binary_average_precision", metrics.average_precision_score),
        ("size", 2, "mean_absolute_error", metrics.mean_absolute_error),
    ):
        labels = examples.targets[rows, column]
        known = labels == labels
        assert results["tasks"][name]["test"][key] == pytest.approx(
            score(labels[known], answers[name][known]), rel=1e-5
        )
    assert "mean_absolute_error" not in results["tasks"]["yes"]["test"]

    by_epoch = [epoch["val_auroc"] for epoch in results["history"]]
    aurocs = [task["val"]["auroc"] for task in results["tasks"].values() if "auroc" in task["val"]]
    assert sum(aurocs) / 3 == pytest.approx(max(by_epoch)) == by_epoch[results["best_epoch"]]


def test_a_metric_that_cannot_be_had_is_named():
    assert ExtraMetrics([MulticlassAccuracy(3)], TASKS).columns(TASKS[1])
    with pytest.raises(InputError, match="suits none of the tasks"):
        ExtraMetrics([MulticlassAccuracy(3)], [Task("a")])
    with pytest.raises(InputError, match="Did you mean 'auroc'"):
        train("run", monitor="auc")
