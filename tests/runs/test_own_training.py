"""Training where each task has its own examples."""

import os
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning import Trainer
from torch.utils.data import DataLoader

import mtg
from mtg.data import Table, Task
from mtg.data.batch import OwnInputs, OwnTargets, take
from mtg.errors import InputError, Stopped
from mtg.layouts import layout_for
from mtg.models import ModelSet, ResidualMLP
from mtg.runs.training import quiet_lightning
from mtg.training import GroupingModule, Loss
from mtg.training.loss import LossMatrix
from mtg.training.methods import Fixed, StchSet
from mtg.training.placement.second_opinion import second_opinion
from scripts.benchmarks.small_tasks import regression_table
from tests.own import Shops, Stores, shops
from tests.processes import launch
from tests.runs.own_processes import observe_all
from tests.texts import save_encoder
from tests.tiny import Plain, train

SHOPS = {
    "data": {"class_path": "tests.own.Shops", "batch_size": 48},
    "backbone": "tests.tiny.Plain",
    "trainer": {"max_epochs": 1, "callbacks": [{"class_path": "tests.tiny.Interrupt"}]},
}


def sized(*sizes):
    return [Task(f"t{at}", "regression", own_examples=size) for at, size in enumerate(sizes)]


def test_the_matrix_holds_means_and_an_example_weighs_the_inverse_root_of_its_tasks_size():
    matrix = LossMatrix(layout_for(sized((100, 9), (10_000, 9), (400, 9))), Loss())
    outputs = torch.tensor([1.0, 1.0, 3.0, 5.0]).view(4, 1, 1).requires_grad_()
    losses, labelled = matrix(
        outputs, OwnTargets(torch.tensor([0, 0, 0, torch.nan]), torch.tensor([0, 1, 1, 2]))
    )
    assert (losses[:, 0].tolist(), labelled.tolist()) == ([1, 5, 0], [True, True, False])
    losses.sum().backward()
    torch.testing.assert_close(outputs.grad.flatten() / outputs.grad[1, 0], torch.tensor([10.0, 1, 3, 0]))


def test_few_validation_examples_do_not_take_a_task_from_the_model_that_trained_it():
    method = StchSet()
    method.setup(sized((20, 4), (5000, 1000), (20, 4)), 2)
    method.discouraged[:, 1], losses = 1, torch.tensor([[1.0, 0.8], [1.0, 0.8], [1.0, 0.05]])
    assert method.assign(losses).tolist() == [0, 0, 1]
    method.doubted[1] = 1
    assert method.assign(losses).tolist() == [0, 1, 1]
    assert method.unsure(torch.tensor([0, 0, 1])).tolist() == [False, True, True]


def test_under_a_fixed_grouping_a_row_runs_only_through_the_models_that_train_its_task():
    inputs = OwnInputs(torch.randn(9, 3), torch.tensor([0, 1, 2] * 3))
    models, seen = ModelSet(Plain, sized(*[(9, 9)] * 3), 2, inputs), []
    for backbone in models.backbones:
        backbone.register_forward_hook(lambda _, __, features: seen.append(len(features)))
    routed = GroupingModule(models, Fixed([["t0", "t1"], ["t2"]], [[], ["t0"]]))(inputs)
    assert seen == [6, 6]
    trains = torch.tensor([[True, True], [True, False], [False, True]])[inputs.task]
    torch.testing.assert_close(routed[trains], models(inputs)[trains])


def test_batch_norm_trains_on_enough_rows_when_its_group_has_one():
    inputs = OwnInputs(torch.randn(20, 3), torch.tensor([0] * 19 + [1]))
    models, seen = ModelSet(ResidualMLP, sized((9, 9), (9, 9)), 2, inputs), []
    models.backbones[1].register_forward_hook(lambda _, __, features: seen.append(len(features)))
    module = GroupingModule(models, Fixed([["t0"], ["t1"]]))
    module(inputs), module.eval()(inputs)
    assert seen == [8, 1]


def test_the_probe_judges_a_task_that_its_last_batches_lack():
    torch.manual_seed(0)  # by chance, both models may do alike on a task
    task = (torch.arange(160) == 128).long()  # in step 65, and the probe's six batches are 67 to 72
    inputs, labels = OwnInputs(torch.zeros(160, 3), task), torch.full((160,), 5.0)
    batches = [take((inputs, OwnTargets(labels, task)), slice(row, row + 2)) for row in range(0, 160, 2)]
    models, method = ModelSet(Plain, sized((159, 1), (1, 1)), 2, inputs), StchSet(probe_at=0.9, looks=1)
    for head in models.heads:
        head.bias.data.fill_(5.0)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    with quiet_lightning():
        Trainer(accelerator="cpu", max_epochs=1, limit_val_batches=0, **quiet).fit(
            GroupingModule(models, method), DataLoader(batches, batch_size=None)
        )
    assert method.has_grouped()
    assert method.unsure(method.shares().argmax(dim=1)).tolist() == [
        False,
        False,
    ]  # an unlearned task is unsure


def test_a_resumed_run_equals_an_unbroken_one():
    longer = {"trainer": {"max_epochs": 4}}
    with mock.patch.dict(os.environ, INTERRUPT="2 0 SIGTERM"), pytest.raises(Stopped):  # within the probe
        train("run", SHOPS, longer)
    assert train("run", SHOPS, longer, resume=True) == train("whole", SHOPS, longer)


def whole_life(device, method):
    with device.as_accelerator():
        results, run, rows = train("run", SHOPS, method=method), mtg.Run("run"), shops()[:20]
        expected = run.predict(rows), run.test(rows)["test"]
        run.model.to(device.DEVICE)
        run.model(torch.zeros(2, 3, device=device.DEVICE), torch.tensor([0, 1], device=device.DEVICE))
        return results, expected, (run.predict(rows), run.test(rows)["test"])


@pytest.mark.parametrize("method", ["stch-set", "random", "embedding", "mmoe"])
def test_a_device_without_float64_gives_the_results_of_the_cpu(method, on_device):
    results, expected, found = on_device(whole_life, method, float64=False)
    assert results["test"] == pytest.approx(train("cpu", SHOPS, method=method)["test"], rel=1e-4)
    pd.testing.assert_frame_equal(found[0], expected[0], rtol=1e-4)
    assert found[1] == pytest.approx(expected[1], rel=1e-4)


@pytest.mark.slow
def test_two_processes_give_the_gradient_and_metrics_of_one(tmp_path):
    save_encoder(tmp_path / "encoder")
    with quiet_lightning():
        alone = observe_all(1, tmp_path)
    for rank in launch(2, observe_all, 2, tmp_path):
        torch.testing.assert_close(rank, alone, atol=1e-5, rtol=0)


def test_a_trainer_predicts_each_tasks_own_examples():
    data = Shops(batch_size=64)
    models = ModelSet(Plain, data.tasks, 2, data.sample_inputs())
    module = GroupingModule(models, Fixed([["pets", "NA"], ["007", "fruit"]]))
    with quiet_lightning():
        (answers,) = Trainer(accelerator="cpu", logger=False, enable_progress_bar=False).predict(module, data)
    shapes = {name: tuple(own.shape) for name, own in answers.items()}
    counts = data.examples.labels.counts(data.examples.splits["test"])
    assert shapes == {"007": (counts[0],), "fruit": (counts[1], 3), "NA": (counts[2],), "pets": (counts[3],)}
    np.testing.assert_allclose(answers["NA"], 1e6, atol=100)


def test_the_labels_move_an_unsure_task_to_the_model_whose_tasks_explain_them():
    data = Stores(6, 80)
    models = ModelSet(torch.nn.Identity, data.tasks, 2, data.sample_inputs())
    for model, head in enumerate(models.heads):
        head.weight.data = torch.eye(6)[model].repeat(6, 1)  # even stores follow the first input
    assignment = np.array([0, 1, 0, 1, 1, 0])
    assert second_opinion(models, data, assignment, unsure=[3, 4]).tolist() == [0, 1, 0, 1, 0, 0]


@pytest.mark.slow
def test_a_noisy_table_keeps_its_groups_under_early_stopping():
    stopper = {"class_path": "EarlyStopping", "init_args": {"monitor": "val_loss"}}
    trainer = {"max_epochs": 200, "callbacks": [stopper], "enable_progress_bar": False}
    run = mtg.fit("table", data=Table(regression_table(103), "g*"), seed=103, tune=None, trainer=trainer)
    assert sorted("".join(task[1] for task in group) for group in run.grouping.groups) == [
        "00",
        "1111",
        "222222",
    ]


def test_routing_suits_any_backbone_where_tasks_have_their_own_examples():
    results = train("run", SHOPS, method_args={"route": True}, trainer={"max_epochs": 4})
    assert results["unused_models"] == []
    assert [row.count(None) for row in results["loss_matrix"]["val"]] == [1] * 4
    with pytest.raises(InputError, match="route needs tasks with their own examples"):
        train("shared", method_args={"route": True})
