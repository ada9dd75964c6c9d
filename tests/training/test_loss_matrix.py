from itertools import product

import numpy as np
import pytest
import torch
from sklearn import metrics
from torch.nn import functional

from mtg.data import Task
from mtg.layouts import layout_for
from mtg.training import Loss
from mtg.training.loss import LossMatrix
from mtg.training.metrics import TaskScores, totals_of

TASKS = [
    Task("c3", "multiclass", ("a", "b", "c"), shares=(0.2, 0.3, 0.5)),
    Task("b", shares=(0.8, 0.2)),
    Task("r", "regression", mean=5, std=10),
    Task("c2", "multiclass", ("x", "y"), shares=(0.5, 0.5)),
    Task("unlabelled", shares=(0.5, 0.5)),
]
COLUMNS = [slice(0, 3), slice(3, 4), slice(4, 5), slice(5, 7)]
SOFT_LOSSES = {
    "multiclass": lambda answer, label: functional.cross_entropy(answer, label.softmax(1)),
    "binary": lambda answer, label: functional.binary_cross_entropy_with_logits(answer, label.sigmoid()),
    "regression": lambda answer, label: 0,
}


@pytest.fixture
def batch():
    random = np.random.default_rng(0)
    labels = [
        random.integers(0, 3, 60),
        random.integers(0, 2, 60),
        random.normal(size=60),
        random.integers(0, 2, 60),
    ]
    targets = np.stack([*labels, np.zeros(60)], axis=1)
    targets[random.random(targets.shape) < [0.3, 0.3, 0.3, 0.3, 1]] = np.nan
    return torch.tensor(random.normal(size=(60, 2, 8))), torch.tensor(targets)


def labelled(batch, task, model):
    """A task's labels, and its probabilities or values, for scikit-learn."""
    outputs, targets = batch
    known = targets[:, task].isfinite()
    own = outputs[known, model, COLUMNS[task]]
    answers = {"multiclass": own.softmax(1), "binary": own.sigmoid()[:, 0], "regression": own[:, 0]}
    return targets[known, task].numpy(), answers[TASKS[task].kind].numpy()


def reference_loss(batch, task, model):
    score = metrics.mean_squared_error if TASKS[task].kind == "regression" else metrics.log_loss
    return score(*labelled(batch, task, model))


def test_the_matrix_matches_scikit_learn(batch):
    losses, has_labels = LossMatrix(layout_for(TASKS), Loss())(*batch)
    expected = [[reference_loss(batch, task, model) for model in range(2)] for task in range(4)]
    np.testing.assert_allclose(losses[:4], expected)
    assert has_labels.tolist() == [True, True, True, True, False]


def test_teachers_change_no_value_and_pull_towards_their_class_probabilities(batch):
    outputs, targets = batch[0].requires_grad_(), batch[1]
    teachers = torch.tensor([[2.0, 0.5], [0, 1], [3, 1], [0.25, 0], [1, 1]])
    plain, taught = (
        LossMatrix(layout_for(TASKS), Loss())(outputs, targets, given)[0] for given in (None, teachers)
    )
    assert torch.equal(plain, taught)

    imitation = 0
    for task, columns in enumerate(COLUMNS):
        own = outputs[targets[:, task].isfinite(), :, columns]
        for student, teacher in product(range(2), repeat=2):
            answer, label = own[:, student], own[:, teacher].detach()
            imitation += teachers[task, teacher] * SOFT_LOSSES[TASKS[task].kind](answer, label)
    pull, expected = (torch.autograd.grad(value, outputs)[0] for value in ((taught - plain).sum(), imitation))
    torch.testing.assert_close(pull, expected)


def test_class_weights(batch):
    losses, _ = LossMatrix(layout_for(TASKS), Loss(class_weights=True))(*batch)
    labels, probabilities = labelled(batch, 1, 0)
    weights = np.where(labels == 1, 1 / 0.4, 1 / 1.6)
    expected = metrics.log_loss(labels, probabilities, sample_weight=weights, normalize=False) / len(labels)
    assert losses[1, 0].item() == pytest.approx(expected)


def test_scores_match_scikit_learn(batch):
    outputs, targets = batch
    metric, matrix = TaskScores(layout_for(TASKS), [1, 0, 1, 0, 0]), LossMatrix(layout_for(TASKS), Loss())
    losses = matrix.per_example(*batch).sums
    for rows in torch.arange(60).split(25):
        metric.update(outputs[rows], matrix.per_example(outputs[rows], targets[rows]), targets[rows])
    scores = metric.compute()

    labels, p = labelled(batch, 0, 1)
    assert scores["c3"]["accuracy"] == metrics.accuracy_score(labels, p.argmax(1))
    assert scores["c3"]["majority_accuracy"] == np.mean(labels == 2)
    assert scores["c3"]["f1"] == pytest.approx(metrics.f1_score(labels, p.argmax(1), average="macro"))
    assert scores["c3"]["auroc"] == pytest.approx(metrics.roc_auc_score(labels, p, multi_class="ovr"))
    labels, p = labelled(batch, 1, 0)
    assert scores["b"]["f1"] == pytest.approx(metrics.f1_score(labels, p > 0.5))
    assert scores["b"]["auroc"] == pytest.approx(metrics.roc_auc_score(labels, p))
    assert scores["b"]["loss"] == pytest.approx(reference_loss(batch, 1, 0))
    gaps = (losses[:, 1, 1] - losses[:, 0, 1])[targets[:, 1].isfinite()]
    margin = {
        "runner_up": 1,
        "loss": gaps.mean().item(),
        "standard_error": gaps.std().item() / len(gaps) ** 0.5,
    }
    assert scores["b"]["margin"] == pytest.approx(margin)
    labels, values = labelled(batch, 2, 1)
    assert scores["r"]["rmse"] == pytest.approx(10 * metrics.root_mean_squared_error(labels, values))
    assert scores["r"]["r2"] == pytest.approx(metrics.r2_score(labels, values))
    assert {key for key, value in scores["unlabelled"].items() if value is not None} == {"count"}
    errors = [100 * (1 - scores[name]["accuracy"]) for name in ("c3", "b", "c2")]
    assert totals_of(scores)["total_error"] == pytest.approx(sum(errors))


def test_what_one_class_leaves_undefined_is_none():
    tasks, outputs, targets = [Task("b", shares=(0.9, 0.1))], -torch.ones(4, 1, 1), torch.zeros(4, 1)
    metric = TaskScores(layout_for(tasks), [0])
    metric.update(outputs, LossMatrix(layout_for(tasks), Loss()).per_example(outputs, targets), targets)
    scores = metric.compute()["b"]
    assert (scores["accuracy"], scores["f1"], scores["auroc"]) == (1, None, None)
