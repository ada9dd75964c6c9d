from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback
from torch import nn

from mtg import Grouping
from mtg.config.schema import method_classes
from mtg.data import Task
from mtg.grouping.affinities import discount_hubs
from mtg.models import ModelSet
from mtg.training import GroupingModule
from mtg.training.methods import Fixed, Mtl, StchSet
from mtg.training.methods.tag import look_ahead
from mtg.training.placement.affinity import task_affinity
from mtg.training.placement.clustering import move_to_closest, suggest_models, unsure_tasks
from tests.tiny import TASKS, Plain, suited_to, train

NAMES = [name for name in method_classes() if name not in ("fixed", "ensemble", "forest")]


@pytest.mark.parametrize("name", NAMES)
def test_every_method_learns_and_serves_each_task_once(name):
    results = train("run", suited_to(name), serve="one", trainer={"max_epochs": 4})
    assert results["groups"] == (1 if issubclass(method_classes()[name], Mtl) else {"stl": 4}.get(name, 2))
    losses = [epoch["val_loss"] for epoch in results["history"]]
    assert results["val"]["mean_loss"] == pytest.approx(min(losses))
    assert results["test"]["mean_loss"] < 0.8  # the constant predictor has 0.85
    served = Grouping.load("run").assignment(list(results["tasks"]))
    assert served == [task["group"] for task in results["tasks"].values()]
    assert results["unused_models"] == sorted(set(range(results["groups"])) - set(served))
    if name in ("stch-set", "stch-set-paper", "tch-set", "som"):
        assert served == np.argmin(results["loss_matrix"]["val"], axis=1).tolist()


@pytest.mark.parametrize("name", NAMES)
def test_an_unlabelled_task_gets_no_gradient(name):
    method = method_classes()[name]()
    method.setup(TASKS, method.model_count(len(TASKS), 2))
    losses = torch.rand(len(TASKS), method.models, requires_grad=True)
    method(losses, torch.tensor([True, False, True, True])).backward()
    assert losses.grad.any()
    assert not losses.grad[1].any()
    torch.testing.assert_close(method.shares().sum(1), torch.ones(len(TASKS)))


def test_a_fixed_grouping_trains_its_overlap_and_nothing_else():
    method = Fixed([["yes", "colour"], ["size", "rare"]], also_trains=[[], ["yes"]])
    method.setup(TASKS, 2)
    losses = torch.rand(4, 2, requires_grad=True)
    method(losses, torch.ones(4, dtype=torch.bool)).backward()
    assert (losses.grad > 0).int().tolist() == [[1, 1], [1, 0], [0, 1], [0, 1]]
    assert method.grouping(method.assign(losses).tolist()).also_trains == ((), ("yes",))


def test_stch_set_shares_follow_the_running_mean_at_any_scale():
    method, scales = StchSet(inner_mu=0.1, memory=0.9), torch.tensor([[1e-3], [1], [1e3], [1]])
    method.setup(TASKS, 2)
    for row in ([1.0, 2.0], [1.0, 2.0], [1.3, 1.0]):
        method(scales * torch.tensor(row), torch.ones(4, dtype=torch.bool))
    means = torch.tensor([1.1, 5 / 3])
    torch.testing.assert_close(method.shares(), torch.softmax(-means / 0.11, 0).expand(4, 2))


def test_look_ahead_matches_a_real_step_and_changes_nothing():
    torch.manual_seed(0)
    tasks = [Task(name, "regression") for name in "abc"]
    module = GroupingModule(ModelSet(Plain, tasks, 1, torch.zeros(2, 4)), Mtl()).double()
    inputs, targets = torch.randn(20, 4).double(), torch.randn(20, 3).double()
    targets[:, 2] = torch.nan
    affinity = look_ahead(module, (inputs, targets), rate=0.5)
    before = module.loss_matrix(module(inputs), targets)[0][:, 0]
    before[1].backward()
    torch.optim.SGD(module.models.backbones.parameters(), 0.5).step()
    after = module.loss_matrix(module(inputs), targets)[0][:, 0]
    torch.testing.assert_close(affinity[:2, 1], (1 - after / before)[:2])
    assert affinity[2].isnan().all()


def test_affinity_is_the_squared_cosine_of_input_gradients():
    models = ModelSet(nn.Identity, [Task(name) for name in "abc"], 1, torch.zeros(2, 2))
    models.heads[0].weight.data = torch.tensor([[1.0, 0], [-3, -3], [0, 2]])
    expected = torch.tensor([[1, 0.5, 0], [0.5, 1, 0.5], [0, 0.5, 1]])
    torch.testing.assert_close(task_affinity(models, 0, torch.randn(5, 2)), 5 * expected)
    assert models.training


def test_affinity_of_token_inputs():
    tokens = torch.zeros(4, 3, dtype=torch.long)
    models = ModelSet(lambda: nn.Embedding(5, 2), TASKS, 1, tokens)
    torch.testing.assert_close(task_affinity(models, 0, tokens).diagonal(), torch.full((4,), 4.0))


def test_a_noise_task_takes_no_model_from_a_real_group():
    affinity = np.array(
        [[1, 0.5, 0.1, 0.01], [0.5, 1, 0.1, 0.01], [0.1, 0.1, 1, 0.02], [0.01, 0.01, 0.02, 1]]
    )
    losses = np.array([[2.0, 1], [2, 1], [1, 2], [1, 1]])
    assert suggest_models(affinity, np.array([True, True, True, False]), losses).tolist() == [1, 1, 0, 0]
    assert suggest_models(affinity, np.ones(4, bool), losses).tolist() == [1, 1, 1, 0]


def test_a_tight_group_does_not_draw_in_the_tasks_that_resemble_it_a_little():
    affinity = np.full((7, 7), 0.05)
    affinity[:4, :4], affinity[4, :4], affinity[:4, 4] = 0.9, 0.35, 0.35
    affinity[4:6, 4:6], affinity[5:, 5:] = 0.3, 0.3
    np.fill_diagonal(affinity, 1)
    learned, losses = np.ones(7, bool), np.array([[1.0, 2]] * 4 + [[2, 1]] * 3)
    assert suggest_models(affinity, learned, losses).tolist() == [0, 0, 0, 0, 0, 1, 1]
    assert suggest_models(discount_hubs(affinity), learned, losses).tolist() == [0, 0, 0, 0, 1, 1, 1]


def test_a_task_that_linkage_merged_early_moves_to_its_closest_cluster_and_is_called_unsure():
    affinity = np.kron(np.eye(2), np.full((3, 3), 0.5)) + 0.1
    affinity[2, 3] = affinity[3, 2] = 0.9  # one noisy pair
    affinity[2, :2] = affinity[:2, 2] = 0.45
    clusters = move_to_closest(affinity, np.array([0, 0, 1, 1, 1, 1]), 2)
    assert clusters.tolist() == [0, 0, 0, 1, 1, 1]
    assert unsure_tasks(affinity, clusters, 2).tolist() == [False, False, True, False, False, False]


class Spy(Callback):
    """Notes the steps that run a model more than once, as the probe does, and those after which models teach."""

    probing: ClassVar = []
    teaching: ClassVar = []

    def on_train_start(self, trainer, module):
        self.probing.clear()
        self.teaching.clear()
        for backbone in module.models.backbones:
            backbone.register_forward_hook(lambda backbone, *_: self.note_probing(trainer, backbone))

    def note_probing(self, trainer, backbone):
        if trainer.training and not backbone.training:
            self.probing.append(trainer.global_step)

    def on_train_batch_start(self, trainer, module, *_):
        if module.method.teachers().any():
            self.teaching.append(trainer.global_step)


@pytest.mark.parametrize(
    ("noise_tasks", "looks", "ends"), [(0, 3, [37]), (1, 1, [37]), (1, 2, [37, 74]), (1, 9, [37, 74, 111])]
)
def test_the_probe_looks_again_only_while_a_task_is_not_learned_and_no_model_teaches_before_it(
    noise_tasks, looks, ends
):
    data = {"class_path": "Planted", "form": "pictures", "sizes": [2], "rows": 1000, "batch_size": 32}
    trainer = {"max_epochs": 4, "callbacks": [{"class_path": f"{__name__}.Spy"}]}
    settings = {"backbone": {"class_path": "SmallResNet"}, "trainer": trainer}
    train("run", data={**data, "noise_tasks": noise_tasks}, method_args={"looks": looks}, **settings)
    assert Spy.probing == [step for end in ends for step in range(end - 5, end + 1)]
    assert Spy.teaching == list(range(37, 124))


def test_a_model_that_is_far_behind_on_a_task_does_not_teach_it():
    method = StchSet(distil=2, prior=0)
    method.setup(TASKS, 2)
    method(torch.tensor([[1.0, 1], [1, 9], [9, 1], [1, 1]]), torch.ones(4, dtype=torch.bool))
    torch.testing.assert_close(method.teachers(), torch.tensor([[1.0, 1], [2, 0], [0, 2], [1, 1]]))


@pytest.mark.slow
def test_the_default_finds_planted_groups_of_unequal_size():
    data = {"class_path": "Planted", "sizes": [4, 2, 1], "rows": 4000, "kind": "regression", "decades": 3}
    train(
        "run", data={**data, "batch_size": 128}, backbone={"width": 64}, groups=3, trainer={"max_epochs": 10}
    )
    groups = sorted("".join(task[1] for task in group) for group in Grouping.load(Path("run")).groups)
    assert groups == ["0000", "11", "2"]


def test_the_floor_keeps_every_model_learning_every_task():
    losses, gradients = torch.tensor([[0.1, 5.0], [5.0, 0.1]], requires_grad=True), {}
    for floor in (0, 0.1):
        method = StchSet(floor=floor)
        method.setup([Task("a"), Task("b")], 2)
        (gradients[floor],) = torch.autograd.grad(method(losses, torch.ones(2).bool()), losses)
    assert gradients[0][0, 1] < 1e-9
    assert float(gradients[0.1][0, 1] / gradients[0.1][0, 0]) == pytest.approx(0.1)
