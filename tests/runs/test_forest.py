"""Extra trees as a yardstick, and as a partner of the networks."""

import json
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import safetensors.numpy
import torch
from sklearn.ensemble import ExtraTreesRegressor

import mtg
from mtg import InputError
from mtg.data import Table
from mtg.models.trees import Trees
from mtg.training.forest_fit import ForestProblem
from tests.own import Shops
from tests.tiny import Mixed, train

UNTRAINED = {"optimizer": {"lr": 1e-6}, "forest": True}


def table(signal):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(400, 3)), columns=list("abc"))
    return frame.assign(y=signal(frame["a"]), z=signal(frame["b"]))


def test_the_stored_trees_answer_as_scikit_learn_does():
    data = Table(table(np.sin), "y,z")
    problem = ForestProblem.of(data)
    trees = Trees(2)
    trees.load_state_dict(problem.fit(trees=5, leaf=2, seed=3))
    forest = ExtraTreesRegressor(5, min_samples_leaf=2, max_features=0.33, random_state=3)
    means = problem.columns.mean(dim=0)
    forest.fit(problem.inputs, problem.columns - means)
    new = torch.randn(50, 3)
    np.testing.assert_allclose(trees(new, None), forest.predict(new) + means.numpy(), atol=1e-5)


def test_missing_labels_do_not_pull_the_answers_to_the_mean():
    frame = table(np.sign)
    frame["y"] = (frame["y"] + frame["c"] / 100).mask(frame.index % 3 > 0)
    results = train("run", data=Table(frame, "y,z"), method="forest")
    assert results["tasks"]["y"]["test"]["loss"] < 0.2  # such a pull would leave 4/9


@pytest.mark.parametrize("source", [Mixed, Shops])
def test_a_forest_is_a_run_like_any_other(source):
    results = train("run", data=source(), method="forest", tune=[{"optimizer.lr": 0.1}])
    assert (results["role"], results["flops"], results["forest"]) == ("yardstick", None, None)
    assert results["test"]["mean_loss"] < 0.5  # a constant has 0.85 or more
    assert results["val"]["mean_loss"] == pytest.approx(min(results["tuned"]["val_losses"]), rel=1e-4)
    assert not Path("run/search").exists()
    assert "min_samples_leaf" in mtg.write_report("run").read_text()


def test_data_that_is_no_table_is_refused():
    images = {"class_path": "Planted", "form": "pictures", "sizes": [1, 1], "rows": 64}
    with pytest.raises(InputError, match="forest needs a table"):
        train("run", data=images, method="forest")


@pytest.mark.parametrize("method", ["stch-set", "mtl", "ensemble"])
def test_a_forest_answers_where_the_networks_are_poor(method):
    results = train("run", UNTRAINED, method=method)
    assert results["forest"]["share"] == 0.75
    assert results["val"]["mean_loss"] == pytest.approx(results["forest"]["val_losses"]["0.75"], rel=1e-4)
    assert results["test"]["mean_loss"] < 0.6
    held_out = safetensors.numpy.load_file("run/held_out.safetensors")
    by_task = held_out["losses"].sum(axis=0) / held_out["labels"].sum(axis=0)
    assert by_task.mean() == pytest.approx(results["val"]["mean_loss"], rel=0.05)
    assert json.loads(Path("run/model/model.json").read_text())["format"] == 2
    assert "Extra trees give 75% of each answer" in mtg.write_report("run").read_text()


def test_no_forest_is_stored_where_it_does_not_help_or_is_not_wanted():
    lines = train("lines", data=Table(table(lambda x: 2 * x), "y,z"), forest=True, linear_path=True)
    assert lines["forest"]["share"] == 0
    assert mtg.Run("lines").model.forest is None
    assert train("one", UNTRAINED, serve="one")["forest"] is None


def test_a_share_that_luck_chose_does_not_flatter_the_held_out_loss():
    frame = table(lambda x: np.random.default_rng(len(x)).normal(size=len(x)))
    results = train("run", data=Table(frame, "y,z"), forest=True, method="mtl")
    held_out = safetensors.numpy.load_file("run/held_out.safetensors")
    assert held_out["losses"].sum() / held_out["labels"].sum() > results["val"]["mean_loss"]


@pytest.mark.parametrize("kind", ["pt2", pytest.param("onnx", marks=pytest.mark.slow)])
def test_an_export_holds_the_forest(kind):
    train("run", UNTRAINED)
    inputs = torch.randn(5, 6)
    path = mtg.export("run", f"model.{kind}", kind)
    if kind == "pt2":
        answers = [part.detach() for part in torch.export.load(path).module()(inputs)]
    else:
        session = onnxruntime.InferenceSession(path)
        answers = session.run(None, {session.get_inputs()[0].name: inputs.numpy()})
    for found, expected in zip(answers, mtg.Run("run").model(inputs), strict=True):
        np.testing.assert_allclose(found, expected.detach(), rtol=1e-4)
