"""Small tasks that share a head."""

import copy
import os
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import onnxruntime
import pytest
import torch
import yaml
from pytorch_lightning import Callback, Trainer

import mtg
from mtg.config import Config
from mtg.data import Table, Task
from mtg.data.batch import OwnInputs, OwnTargets
from mtg.errors import InputError, Stopped
from mtg.models import ModelSet, ResidualMLP
from mtg.models.mlp import _cpu_dropout
from mtg.runs.training import quiet_lightning
from mtg.runs.trials import TrialStore
from mtg.training import GroupingModule, Loss
from mtg.training.loss import LossMatrix
from mtg.training.methods import StchSet
from tests.own import Stores
from tests.tiny import Plain, train

QUIET = {"enable_progress_bar": False}
POOLED = {
    "data": "tests.own.Stores",
    "backbone": "tests.tiny.Plain",
    "heads": "pooled",
    "trainer": {"max_epochs": 2, "callbacks": [{"class_path": "tests.tiny.Interrupt"}]},
}


def two_tasks(heads):
    scales = {"a": (100.0, 2.0), "b": (110.0, 5.0)}
    tasks = [
        Task(name, "regression", mean=mean, std=std, own_examples=(50, 9), heads=heads)
        for name, (mean, std) in scales.items()
    ]
    inputs = OwnInputs(torch.ones(2, 3), torch.tensor([0, 1]))
    return ModelSet(Plain, tasks, 1, inputs), inputs


def test_a_pooled_head_is_one_function_in_the_users_units_or_in_each_tasks():
    models, inputs = two_tasks("pooled")
    first, second = models.served([0, 0])(inputs)[:, 0].tolist()
    assert first == pytest.approx(second)
    models, inputs = two_tasks("pooled_by_task")
    first, second = models.served([0, 0])(inputs)[:, 0].tolist()
    assert (first - 100) / 2 == pytest.approx((second - 110) / 5)


def test_the_training_matrix_leaves_out_the_correction_which_a_penalty_shrinks():
    (models, inputs), targets = two_tasks("pooled"), OwnTargets(torch.zeros(2), torch.tensor([0, 1]))
    matrix, correction = LossMatrix(models.layout, Loss()), models.heads[0].own_weight
    before = matrix(models(inputs), targets)[0]
    correction.data.normal_()
    after = matrix(models(inputs), targets)[0]
    after.sum().backward()
    assert after.equal(before)
    assert torch.cosine_similarity(correction.grad.flatten(), correction.flatten(), dim=0) > 0.9
    assert not matrix(models.eval()(inputs), targets)[0].allclose(before)


@pytest.mark.slow
def test_the_preset_pools_small_tasks_finds_their_groups_and_exports():
    data = Stores(stores=40)
    with mock.patch.object(
        GroupingModule, "training_step", autospec=True, side_effect=GroupingModule.training_step
    ) as step:
        run = mtg.fit("table", data=data, groups=2, trainer=QUIET | {"max_epochs": 12})
    # The run itself, two pooled trials and four short ones at most.
    assert step.call_count <= (3 * 12 + 4 * 3) * len(data.train_dataloader())
    assert run.results["tuned"]["settings"]["heads"].startswith("pooled")
    assert sorted({int(task) % 2 for task in group} for group in run.grouping.groups) in (
        [{0}, {1}],
        [{1}, {0}],
    )
    answers = run.predict(data.frame)["y"]
    assert (answers - data.frame["y"]).std() < 0.4 * data.frame["y"].std()

    session = onnxruntime.InferenceSession(run.export("model.onnx", "onnx"))
    given = data.examples.inputs[np.arange(9)], data.examples.labels.task[:9]
    exported = session.run(None, {at.name: one for at, one in zip(session.get_inputs(), given, strict=True)})
    np.testing.assert_allclose(exported[0][:, 0], answers[:9], rtol=1e-5)
    assert GroupingModule.load_from_checkpoint(
        max((run.folder / "checkpoints").glob("*.ckpt"))
    ).models.layout.shares_heads


@pytest.mark.parametrize(("cut_pooled_loss", "winner"), [(1.02, {"heads": "pooled"}), (1.5, {})])
def test_pooled_heads_that_narrowly_lose_a_cut_trial_get_a_whole_one(cut_pooled_loss, winner):
    def trial(store, training, *_):
        pooled_loss = 0.9 if training.length == 1 else cut_pooled_loss
        return SimpleNamespace(val_loss=pooled_loss if training.layout.shares_heads else 1.0, seconds=1.0)

    settings = {"tune": [{"heads": "pooled"}], "trial_steps": 1, "trainer": QUIET | {"max_epochs": 2}}
    with mock.patch.object(TrialStore, "run", trial), mock.patch("mtg.runs.tuning._SMALL_TASK_ROWS", 0):
        run = mtg.fit("table", data=Stores(), groups=2, **settings)
    assert run.results["tuned"]["settings"] == winner


@pytest.mark.parametrize(("epochs", "held"), [(12, 6), (6, 1)])
def test_a_task_embedding_waits_for_the_groups_to_form(epochs, held):
    has_moved = []

    class Watch(Callback):
        def on_train_epoch_end(self, trainer, module):
            vectors = module.models.backbones[0].task_vectors.vectors
            has_moved.append(vectors in trainer.optimizers[0].state)

    data = Stores()
    tasks = [replace(task, heads="pooled") for task in data.tasks]
    models = ModelSet(lambda: ResidualMLP(8, task_embedding=2), tasks, 2, data.sample_inputs())
    with quiet_lightning():
        trainer = Trainer(
            max_epochs=epochs, callbacks=[Watch()], logger=False, enable_checkpointing=False, **QUIET
        )
        trainer.fit(GroupingModule(models, StchSet()), data)
    assert has_moved == [False] * held + [True] * (epochs - held)


def test_tasks_on_scales_of_their_own_are_standardised_apart():
    run = mtg.fit(
        "table", data=Stores(30, form="own scales"), method="mtl", trainer=QUIET | {"max_epochs": 4}
    )
    *_, together, apart = run.results["tuned"]["val_losses"]
    assert apart < 0.2 < together


@pytest.mark.parametrize(
    "method",
    ["mtl", "random", "som", "ensemble", "embedding", "mmoe", "dmtg", "tag", "famo", "pcgrad", "uncertainty"],
)
def test_the_rivals_take_pooled_heads(method):
    data = {"class_path": "tests.own.Stores", "stores": 4, "rows": 60, "form": "classes"}
    results = train("run", POOLED, data=data, method=method, trainer={"max_epochs": 6})
    assert results["test"]["mean_loss"] < np.log(3)


def test_a_resumed_run_equals_an_unbroken_one():
    with mock.patch.dict(os.environ, INTERRUPT="8 0 SIGTERM"), pytest.raises(Stopped):
        train("run", POOLED)
    assert train("run", POOLED, resume=True) == train("whole", POOLED)


def on_the_device(device):
    with device.as_accelerator():
        return train("run", POOLED)["test"]["mean_loss"]


def test_a_device_without_float64_gives_the_results_of_the_cpu(on_device):
    assert on_device(on_the_device, float64=False) == pytest.approx(
        train("cpu", POOLED)["test"]["mean_loss"], rel=1e-4
    )


@pytest.mark.parametrize("data", ["tests.own.Shops", "tests.tiny.Mixed"])
def test_unlike_tasks_cannot_be_pooled(data):
    with pytest.raises(InputError, match="Pooled heads need"):
        train("run", POOLED, data=data)


@pytest.mark.parametrize(
    ("stores", "rows", "size"), [(50, 300, 128), (140, 100, 512), (140, 50, 256), (140, 10, 128)]
)
def test_a_batch_grows_with_the_tasks(stores, rows, size):
    frame = Stores(stores, rows).frame
    assert Table(frame, "y", task_column="store").global_batch_size(1) == size
    for kept in ({"batch_size": 128}, {"rules": 2}):
        assert Table(frame, "y", task_column="store", **kept).global_batch_size(1) == 128


def test_the_command_of_a_stored_run_keeps_its_heads_and_batch_size():
    stored = {"format": 1, "defaults": 2, "tune": [{"backbone.bins": 16}]}
    Path("config.yaml").write_text(yaml.safe_dump(stored))
    config = Config.resolve(["table"], {}).continuing(Path("config.yaml"))
    assert [other["heads"] for other in config.alternatives] == ["own", "own"]
    assert config["data"]["init_args"]["batch_size"] == 128


@pytest.mark.parametrize("bins", [0, 4])
def test_narrow_networks_give_together_what_they_give_alone(bins):
    tasks, inputs = two_tasks("pooled")[0].tasks, OwnInputs(torch.randn(16, 3), torch.arange(16) % 2)
    together = ModelSet(lambda: ResidualMLP(8, blocks=2, dropout=0, bins=bins, skip=True), tasks, 3, inputs)
    alone = copy.deepcopy(together)
    for mode in (True, False):  # the second reads the statistics that the first left
        expected = torch.stack(
            [alone.train(mode).features_of(model, inputs.inputs) for model in range(3)], dim=1
        )
        torch.testing.assert_close(together.train(mode).all_features(inputs.inputs), expected)


def test_their_dropout_keeps_the_mean():
    values = _cpu_dropout(torch.ones(3, 7, 4001), 0.1)
    assert (float(values.mean()), float((values == 0).float().mean())) == pytest.approx((1, 0.1), abs=0.01)
