"""A task's answer may come from several models, as validation data chooses."""

import json
import os
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import onnxruntime
import pytest
import torch

import mtg
from mtg.errors import Stopped
from mtg.files.storage import read_json
from mtg.training.blends import candidate_weights, choose_columns
from mtg.training.methods import Som
from tests.own import Shops, Stores, shops
from tests.tiny import TASKS, Mixed, train

MEMBERS = {"members": 2, "backbone": {"gates": True, "task_embedding": 3}}
LAYOUTS = {
    "shared": {},
    "own heads": {"data": {"class_path": "tests.own.Shops"}},
    "pooled": {"data": {"class_path": "tests.own.Stores"}, "heads": "pooled", "backbone": {"skip": True}},
}


@pytest.fixture
def half_blend():
    """Lets the blend of half the soft assignment and half the mean win every validation."""

    def half(method, model_losses, losses):
        return torch.full((len(losses),), model_losses.shape[1] + 1)

    with mock.patch("mtg.training.module.choose_columns", half):
        yield


def test_candidates_run_from_the_soft_assignment_to_the_mean():
    soft, half, mean = candidate_weights(torch.tensor([[0.8, 0.2], [0.999, 0.001]]))
    torch.testing.assert_close(soft, torch.tensor([[0.8, 0.2], [1.0, 0.0]]))
    torch.testing.assert_close(half[0], torch.tensor([0.65, 0.35]))
    torch.testing.assert_close(mean, torch.full((2, 2), 0.5))


def test_one_choice_holds_for_all_tasks_and_a_tie_goes_to_one_model():
    method = Som()
    method.setup(TASKS[:2], 2)
    models = torch.tensor([[1.0, 2.0], [2.0, 1.0]])
    for blend, expected in (([0.5, 1.4], [2, 2]), ([0.5, 1.5], [0, 1])):
        losses = torch.cat([models, torch.tensor(blend)[:, None]], dim=1)
        assert choose_columns(method, models, losses).tolist() == expected


def test_a_run_serves_the_candidate_with_the_lowest_validation_loss():
    results = train("run")
    blend = results["blend"]
    assert blend["chosen"] == min(blend["val_losses"], key=blend["val_losses"].get)
    assert results["val"]["mean_loss"] == pytest.approx(blend["val_losses"][blend["chosen"]], rel=1e-5)
    assert all(task["group"] == task["trained_most_by"] for task in results["tasks"].values())
    assert train("one", serve="one")["blend"] is None


@pytest.mark.usefixtures("half_blend")
@pytest.mark.parametrize("members", [{}, MEMBERS], ids=["plain", "members"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_stored_model_and_its_exports_give_the_weighted_mean(layout, members):
    results = train("run", LAYOUTS[layout], members)
    assert results["val"]["mean_loss"] == pytest.approx(results["blend"]["val_losses"]["half"], rel=1e-4)
    run = mtg.Run("run")
    data = {"shared": Mixed, "own heads": Shops, "pooled": Stores}[layout]()
    inputs = data.sample_inputs(7)
    by_model = run._stored.models().eval()(inputs)
    weights = torch.tensor(read_json(Path("run/model/model.json"), 2)["blend"]["weights"])
    if layout == "shared":
        weights = weights.repeat_interleave(torch.tensor([1, 3, 1, 1]), dim=0).T
    else:
        weights = weights[inputs.task][..., None]
    torch.testing.assert_close(run.model.outputs(inputs), (weights * by_model).sum(dim=1, keepdim=True))

    arguments = (inputs,) if layout == "shared" else tuple(inputs)
    expected = run.model(*arguments)
    exported = torch.export.load(run.export("model.pt2", "pt2")).module()
    torch.testing.assert_close(exported(*arguments), expected, equal_nan=True)


@pytest.mark.slow
@pytest.mark.usefixtures("half_blend")
def test_a_blend_of_members_on_a_long_table_runs_in_onnx():
    train("run", LAYOUTS["own heads"], MEMBERS)
    inputs, task = Shops().sample_inputs(9)
    session = onnxruntime.InferenceSession(mtg.export("run", "model.onnx", "onnx"))
    names = [one.name for one in session.get_inputs()]
    (answers,) = session.run(None, dict(zip(names, (inputs.numpy(), task.numpy()), strict=True)))
    np.testing.assert_allclose(answers, mtg.Run("run").model(inputs, task).detach(), rtol=1e-4, atol=1e-6)


@pytest.mark.usefixtures("half_blend")
def test_only_a_blend_has_the_format_that_earlier_releases_refuse():
    for serve, expected in (("blend", 2), ("one", 1)):
        train(serve, serve=serve)
        assert json.loads(Path(serve, "model/model.json").read_text())["format"] == expected


@pytest.mark.usefixtures("half_blend")
def test_the_costs_are_those_of_what_is_served():
    blend = train("blend")
    given = {"groups": [["yes", "colour", "size", "rare"], []]}
    idle = train("idle", method="fixed", method_args=given)
    assert (blend["parameters"], blend["flops"]) == (2 * idle["parameters"], 2 * idle["flops"])


@pytest.mark.usefixtures("half_blend")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_stopped_blend_of_members_ends_with_the_same_figures(layout):
    layers = (LAYOUTS[layout], MEMBERS, {"trainer": {"callbacks": [{"class_path": "tests.tiny.Interrupt"}]}})
    with mock.patch.dict(os.environ, INTERRUPT="13 0 SIGTERM"), pytest.raises(Stopped):
        train("run", *layers)
    assert train("run", *layers, resume=True) == train("whole", *layers)


def test_random_differs_from_the_default_only_in_its_groups():
    default = train("default")
    groups = [task["group"] for task in default["tasks"].values()]
    found = mtg.Grouping.from_assignment([task.name for task in TASKS], groups, 2)
    drawn = train("drawn", method="random")
    assert mtg.Grouping.load("drawn") == mtg.Grouping.random([task.name for task in TASKS], 2, 0)
    assert drawn["blend"]["val_losses"].keys() == default["blend"]["val_losses"].keys()
    shutil.rmtree("drawn")
    with mock.patch.object(mtg.Grouping, "random", return_value=found):
        alike = train("drawn", method="random")
    assert alike["val"]["mean_loss"] == pytest.approx(default["val"]["mean_loss"], rel=0.03)


@pytest.mark.usefixtures("half_blend")
def test_an_added_task_joins_the_blend_and_leaves_the_old_answers():
    train("run", LAYOUTS["own heads"], MEMBERS, trainer={"max_epochs": 6})
    run = mtg.Run("run")
    rows = shops()
    new = rows[rows["shop"] == "pets"].assign(shop="kennel")
    grown = run.add_tasks(new, "grown")
    assert grown.predict(rows).equals(run.predict(rows))
    assert ((grown.predict(new)["y"] > 0.5) == (new["y"] == "dog")).mean() > 0.8
