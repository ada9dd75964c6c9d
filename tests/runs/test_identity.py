"""A run knows its encoder and its weights, and adding tasks makes training's checks."""

import json
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
import transformers

import mtg
from mtg.config import Config
from mtg.errors import InputError
from mtg.grouping.affinities import Affinities, discount_hubs, landmarks
from mtg.models import TextEncoder
from mtg.sklearn import GroupingClassifier, GroupingRegressor
from mtg.training.placement.clustering import move_to_closest, suggest_models
from tests.own import Stores
from tests.texts import save_encoder
from tests.tiny import train

QUICK = {"tune": None, "groups": 2, "backbone": {"members": 1, "width": 16}, "trainer": {"max_epochs": 20}}
REVIEWS = pd.DataFrame(
    {"review": [f"a {word} lamp {n}" for n in range(20) for word in ("good", "bad")], "mood": [1, 0] * 20}
)


def with_other_weights(folder):
    model = transformers.AutoModel.from_pretrained(folder)
    torch.nn.init.normal_(model.get_input_embeddings().weight)
    model.save_pretrained(folder)


def test_a_changed_encoder_is_refused_by_a_run_a_study_and_a_peft_export():
    encoder = save_encoder(Path("encoder").absolute())
    settings = {
        "text": "review",
        "targets": "mood",
        "backbone": {"name": encoder},
        "trainer": {"max_epochs": 1},
    }
    mtg.compare(REVIEWS, methods="mtl", seeds=[0], out="study", **settings)
    run = mtg.fit(REVIEWS, out="run", **settings)
    Path("run/results.json").unlink()
    with_other_weights(encoder)
    for action in (
        lambda: mtg.fit(REVIEWS, out="run", resume=True, **settings),
        lambda: mtg.compare(REVIEWS, methods="mtl", seeds=[1], out="study", **settings),
        lambda: run.export("adapters", "peft"),
    ):
        with pytest.raises(InputError, match="has other weights than when"):
            action()


def test_a_model_gets_its_own_pooling_and_prefix():
    encoder = save_encoder(Path("e5-tiny").absolute())
    Path(encoder, "1_Pooling").mkdir()
    Path(encoder, "1_Pooling/config.json").write_text(json.dumps({"pooling_mode_cls_token": True}))
    tokens = transformers.AutoTokenizer.from_pretrained(encoder)(
        ["a good lamp", "bad"], padding=True, return_tensors="pt"
    )
    first = transformers.AutoModel.from_pretrained(encoder)(**tokens).last_hidden_state[:, 0]
    torch.testing.assert_close(TextEncoder(encoder)(dict(tokens)), first)

    def ids(prefix):
        data = mtg.data.Text(REVIEWS, "mood", "review", prefix=prefix)
        return (
            Config.resolve(["text"], {"data": data, "backbone": {"name": encoder}})
            .data()
            .examples.preprocessor.backend
        )

    assert ids(None).encode("a lamp").ids == ids("").encode("query: a lamp").ids


def test_an_open_run_does_not_read_the_run_that_replaced_it():
    train("run")
    old = mtg.Run("run")
    shutil.rmtree("run")
    train("run", seed=1)
    with pytest.raises(InputError, match="replaced since it was opened"):
        old.predict(np.zeros((2, 6), np.float32))


def test_an_estimator_whose_second_fit_raises_is_not_fitted():
    X = np.random.default_rng(0).normal(size=(40, 2))
    model = GroupingRegressor(1, max_epochs=1, settings={"tune": None}).fit(X, X)
    with pytest.raises(InputError):
        model.set_params(method="no such").fit(X, X + 100)
    with pytest.raises(Exception, match="not fitted"):
        model.predict(X)


def test_one_constant_target_gets_its_constant():
    X = np.random.default_rng(0).normal(size=(20, 2))
    assert GroupingRegressor().fit(X, np.full(20, 7.0)).predict(X[:2]).tolist() == [7, 7]
    assert GroupingClassifier().fit(X, ["ok"] * 20).predict(X[:2]).tolist() == ["ok", "ok"]


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    frame = Stores(rows=60).frame
    frame["split"] = np.repeat(["train", "val", "test"], [480, 120, 120])
    out = tmp_path_factory.mktemp("stores")
    mtg.fit(frame, targets="y", task_column="store", split_column="split", out=out, **QUICK)
    return mtg.Run(out), frame.query("store == 0").assign(store="E")


def test_a_frames_test_rows_are_not_added(stores):
    run, new = stores
    assert run.add_tasks(new, "added").results["tasks"]["E"]["added"]["rows"] == 50


def test_a_stray_label_gets_trainings_warning_in_add_tasks_and_in_test(stores, warned):
    run, new = stores
    new = new.assign(y=np.where(np.arange(60) == 3, -9999, new["y"]))
    run.add_tasks(new, "added")
    assert "-9999 in 'E'" in warned()
    run.test(new.assign(store=0))
    assert "-9999 in '0'" in warned()


def test_a_given_task_must_not_contradict_the_rows(stores):
    run, new = stores
    with pytest.raises(InputError, match="given as 'E', and the column 'store' names several: E, F"):
        run.add_tasks(new.assign(store=["E", "F"] * 30), "added", task="E")


@pytest.mark.parametrize("spread", [1e-4, 1e-2, 1e-1])
def test_a_task_of_nearly_equal_rows_answers_near_its_labels(stores, spread):
    run, ordinary = stores
    random = np.random.default_rng(0)
    rows = pd.DataFrame(0.3 + spread * random.normal(size=(10, 6))).add_prefix("x")
    added = run.add_tasks(rows.assign(store="E", y=10 + 0.8 * (rows["x0"] - 0.3) / spread), "added")
    assert added.predict(ordinary)["y"].between(-10, 30).all()


def test_a_failed_page_leaves_no_half_run_and_the_working_folder_is_refused(stores):
    run, new = stores
    with (
        mock.patch("mtg.report.write_report", side_effect=OSError(28, "No space left")),
        pytest.raises(OSError, match="space"),
    ):
        run.add_tasks(new, "added")
    with pytest.raises(InputError, match="a folder of its own"):
        run.add_tasks(new, ".")
    assert (run.add_tasks(new, "added").folder / "report.html").exists()


def test_thousands_of_tasks_are_clustered_by_their_affinities_to_a_few():
    groups = np.arange(3000) % 3
    directions = np.eye(3)[groups] + 0.2 * np.random.default_rng(0).random((3000, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    measured = (directions @ directions[landmarks(3000)].T) ** 2
    assert measured.shape == (3000, 512)
    affinity = discount_hubs(measured)
    found = move_to_closest(affinity, suggest_models(affinity, np.ones(3000, bool), np.ones((3000, 3))), 3)
    assert len(set(zip(found, groups, strict=True))) == len(set(found)) == 3
    some = np.arange(0, 3000, 100)
    np.testing.assert_allclose(
        Affinities.of(measured).matrix(some), (directions[some] @ directions[some].T) ** 2, atol=1e-3
    )
