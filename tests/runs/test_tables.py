"""What the table preset brings: a linear path, relative losses, a length that suits the rows, and tuning."""

import json
import os
import shutil
from unittest import mock

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
import yaml
from sklearn.linear_model import LinearRegression

import mtg
from mtg import InputError
from mtg.cli import main
from mtg.config import Config
from mtg.data import Table, Task
from mtg.errors import Stopped
from mtg.training import GroupingModule, Loss
from mtg.training.linear_fit import fit_linear_path
from mtg.training.relative_loss import RelativeLoss
from tests.tiny import TINY, Interrupt, results_of, train

SLOW_AND_FAST = {"optimizer": {"lr": 1e-6}, "tune": [{"optimizer.lr": 0.02, "linear_path": True}]}


@pytest.fixture(scope="module")
def lines():
    """Two pairs of linear tasks, with a column that repeats another."""
    random = np.random.default_rng(0)
    x = random.normal(size=(300, 8))
    frame = pd.DataFrame(x).add_prefix("x").assign(twin=2 * x[:, 0])
    for name, part, noise in (("a0", 0, 0.01), ("a1", 0, 0.1), ("b0", 4, 0.01), ("b1", 4, 0.1)):
        frame[name] = x[:, part : part + 4] @ random.uniform(0.5, 1.5, 4) + noise * random.normal(size=300)
    return frame


def test_the_linear_path_is_the_least_squares_fit_of_the_labelled_rows(lines):
    data = Table(lines.assign(a0=lines["a0"].mask(lines.index % 3 == 0)), "[ab]*")
    path, (inputs, targets) = fit_linear_path(data, Loss()), data.sample_batch(300)
    known = targets[:, 0].isfinite()
    expected = LinearRegression().fit(inputs[known].double(), targets[known, 0]).predict(inputs)
    np.testing.assert_allclose(path(inputs, torch.zeros(len(inputs), 1, 4))[:, 0, 0], expected, atol=2e-3)
    assert path.scale[1] / path.scale[0] == pytest.approx(10, rel=0.4)


@pytest.mark.slow
def test_the_preset_fits_a_small_clean_table_finds_its_groups_and_exports(lines):
    run = mtg.fit(
        "table", data=Table(lines, "[ab]*"), groups=2, backbone={"width": 16}, trainer={"max_epochs": 40}
    )
    assert run.results["tuned"]["settings"]["linear_path"]
    assert run.results["tasks"]["a0"]["test"]["rmse"] < 0.015
    assert sorted(map(sorted, run.grouping.groups)) == [["a0", "a1"], ["b0", "b1"]]
    np.testing.assert_allclose(run.predict(lines)["b0"], lines["b0"], atol=0.06)
    inputs, session = torch.randn(5, 9), onnxruntime.InferenceSession(run.export("m.onnx", "onnx"))
    exported = session.run(None, {session.get_inputs()[0].name: inputs.numpy()})
    np.testing.assert_allclose(exported, torch.stack(run.model(inputs)).detach(), atol=1e-4)


def test_relative_weights_are_inverse_to_the_losses_of_regressions_alone():
    tasks = [Task("small", "regression"), Task("large", "regression"), Task("flag")]
    losses = torch.tensor([[0.1, 0.0], [0.8, 0.3], [0.01, 0.02]])  # one pair was skipped
    assert RelativeLoss(tasks)(losses, torch.ones(3).bool()).tolist() == pytest.approx([1.5, 0.5, 1])
    assert RelativeLoss(tasks)(-losses, torch.ones(3).bool()).tolist() == [1, 1, 1]


def test_tuning_takes_the_best_on_validation_data_and_resumes(monkeypatch):
    monkeypatch.setattr("mtg.runs.training._CHANGE_THE_OUTCOME", Interrupt)
    layer = {"trainer": {"callbacks": [{"class_path": "tests.tiny.Interrupt"}]}}
    whole = train("whole", SLOW_AND_FAST, layer)
    assert whole["tuned"]["val_losses"][1] < whole["tuned"]["val_losses"][0]
    assert whole["test"] == train("direct", linear_path=True)["test"]
    for step in (5, 7, 9):  # in each of the three trainings
        with mock.patch.dict(os.environ, INTERRUPT=f"{step} 0 SIGTERM"), pytest.raises(Stopped):
            train("stopped", SLOW_AND_FAST, layer, resume=True)
    assert train("stopped", SLOW_AND_FAST, layer, resume=True) == whole


def test_an_alternative_that_diverges_loses_and_the_logger_sees_the_run_alone(tmp_path):
    logger = {"class_path": "CSVLogger", "init_args": {"save_dir": "logs"}}
    results = train("run", tune=[{"optimizer.lr": 1e30}], trainer={"logger": logger, "max_epochs": 1})
    assert (results["tuned"]["settings"], results["tuned"]["val_losses"][1]) == ({}, None)
    assert len(list(tmp_path.glob("logs/*/version_*"))) == 1


@pytest.mark.parametrize(
    ("flags", "gone"),
    [
        (["--backbone.dropout", "0.3"], {"backbone.dropout"}),
        (["--optimizer", "{weight_decay: 0}"], {"optimizer.weight_decay"}),
        (["--optimizer", "SGD"], {"optimizer.lr", "optimizer.weight_decay"}),
        (["--backbone", "torch.nn.Tanh"], {"backbone.dropout", "backbone.input_dropout", "backbone.bins"}),
        (["--backbone", "ResidualMLP", "--linear_path", "false"], {"linear_path"}),
    ],
)
def test_what_the_user_sets_is_not_tuned(flags, gone, capsys):
    tried, *_ = Config.resolve(["table"], {})["tune"]
    with pytest.raises(SystemExit):
        main(["fit", "--config", "table", *flags, "--print_config"])
    left, *_ = yaml.safe_load(capsys.readouterr().out)["tune"]
    assert tried.keys() - left.keys() == gone


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tune": [{"loss.class_weights": True}]}, "cannot try loss.class_weights"),
        ({"tune": [{"backbone.widht": 3}]}, "Did you mean 'width'"),
        ({"tune": [{"optimizer.lr": -1}]}, "above 0"),
        ({"tune": "yes"}, "Bad value for tune"),
        ({"linear_path": True, "data": {"class_path": "Digits", "train": 32}}, "needs a table"),
    ],
)
def test_bad_settings_are_named_before_training(settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        train("run", **settings)
    assert not (tmp_path / "run").exists()


def test_a_small_table_gets_more_epochs_and_no_more_validations():
    layer = {"data": {"rows": 64}, "trainer": {"max_epochs": "auto"}, "method": "mtl"}
    assert [entry["epoch"] for entry in train("run", layer)["history"]] == list(range(2, 90, 3))
    short = train("short", layer, trainer={"max_steps": 18})
    assert [entry["epoch"] for entry in short["history"]] == [2, 4]


def test_a_stored_config_of_the_first_release_keeps_absolute_losses(tmp_path):
    (tmp_path / "old.yaml").write_text("format: 1\ngroups: 2\n")
    assert not Config.resolve(["old.yaml"], {})["relative_loss"]
    assert Config.resolve([], {})["relative_loss"]


def test_naive_mtl_takes_over_the_winning_trial_and_a_study_fits_one_linear_path(monkeypatch):
    fits, steps = [], []
    monkeypatch.setattr(
        "mtg.runs.training.fit_linear_path", lambda *given: fits.append(1) or fit_linear_path(*given)
    )
    monkeypatch.setattr(GroupingModule, "on_train_batch_start", lambda *_: steps.append(1))
    recipe = {"linear_path": True, "tune": [{"optimizer.lr": 1e-6}], "trainer": {"max_epochs": 2}}
    mtg.compare([TINY, recipe], methods=["mtl"], seeds=[0, 1], out="study")
    assert (len(fits), len(steps)) == (1, 2 * 2 * 20)  # two trials on each seed, and nothing more
    watched = train("watched", recipe, method="mtl", trainer={"logger": "csv"})
    assert len(steps) == 7 * 20
    assert results_of("study/mtl-k1-seed0") == watched
    assert GroupingModule.load_from_checkpoint("study/mtl-k1-seed0/checkpoints/last.ckpt").models.linear_path


@pytest.fixture
def steps(monkeypatch):
    """It has an entry for each training step."""
    steps = []
    monkeypatch.setattr(GroupingModule, "on_train_batch_start", lambda *_: steps.append(1))
    return steps


def test_a_trial_is_found_by_its_recipe_wherever_it_stands_in_the_list(steps, tmp_path):
    slow, diverging = {"optimizer.lr": 1e-6}, {"optimizer.lr": 1e30}
    settings = {"method": "mtl", "trainer": {"max_epochs": 1}}
    first = train("first", tune=[slow, diverging], **settings)
    shutil.copytree("first/search", "second/search")
    steps.clear()
    second = train("second", tune=[diverging, slow], **settings)
    assert not steps
    own, of_slow, of_diverging = first["tuned"]["val_losses"]
    assert second["tuned"]["val_losses"] == [own, of_diverging, of_slow]
    recipes = [json.loads(path.read_text())["recipe"] for path in tmp_path.glob("second/search/*/trial.json")]
    assert sorted(str(recipe["settings"]) for recipe in recipes) == sorted(map(str, [{}, slow, diverging]))


def test_a_trial_that_an_ensemble_or_the_run_takes_over_is_timed_once(steps):
    recipe = {"tune": [{"optimizer.lr": 1e-6}], "trainer": {"max_epochs": 1}}
    mtg.compare([TINY, recipe], methods=["mtl", "ensemble"], seeds=[0], out="study")
    assert len(steps) == 3 * 10  # two trials, and the second member
    mtl = mtg.Run("study/mtl-k1-seed0").results
    member = torch.load("study/search/mtl-seed1000003/checkpoints/last.ckpt")["callbacks"]["History"]
    assert mtl["seconds"] == mtl["tuning_seconds"] > 0
    assert mtg.Run("study/ensemble-k2-seed0").results["seconds"] == pytest.approx(
        mtl["seconds"] + member["seconds"], abs=0.2 * member["seconds"]
    )
