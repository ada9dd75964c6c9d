"""Members are narrow networks that train apart and answer by their mean."""

from functools import partial

import pytest
import torch
import yaml

from mtg import InputError
from mtg.cli import main
from mtg.config import Config
from mtg.data.batch import OwnInputs
from mtg.models import ModelSet, ResidualMLP
from mtg.training import GroupingModule
from mtg.training.methods import Mtl
from tests.own import Shops
from tests.tiny import Mixed, suited_to, train

THREE = partial(ResidualMLP, 4, blocks=2, dropout=0.0, members=3, task_embedding=2)


@pytest.mark.parametrize("source", [Mixed, Shops])
def test_the_answer_is_the_mean_of_the_members(source):
    data = source()
    inputs = data.sample_inputs(5)
    models = ModelSet(partial(THREE, skip=True), data.tasks, 2, inputs)
    mean = models.eval()(inputs)
    models.training = True  # the layers stay in evaluation mode
    by_member = models(inputs).unflatten(0, (5, 3))
    torch.testing.assert_close(by_member.mean(dim=1), mean)
    assert by_member.std(dim=1).min() > 0


def test_a_member_learns_nothing_from_the_others():
    data = Mixed()
    inputs, targets = data.sample_batch(16)
    module = GroupingModule(ModelSet(THREE, data.tasks, 1, inputs), Mtl())
    entry = module.models.backbones[0].entry[-1].weight

    def gradient():
        return torch.autograd.grad(module.loss_matrix(module(inputs), targets)[0].sum(), entry)[0]

    before = gradient()
    entry.data[4:] = torch.randn(8, 6)
    torch.testing.assert_close(gradient()[:4], before[:4])
    assert not torch.allclose(gradient()[4:], before[4:])


def test_only_tasks_with_their_own_examples_get_an_embedding():
    shared = ModelSet(THREE, Mixed().tasks, 1, torch.zeros(2, 6))
    assert shared.backbones[0].task_vectors is None
    own = ModelSet(THREE, Shops().tasks, 1, Shops().sample_inputs()).eval()
    inputs = OwnInputs(torch.ones(2, 3), torch.tensor([0, 1]))
    first, second = own.features_of(0, *inputs)
    assert not torch.allclose(first, second)


@pytest.mark.parametrize(
    "method", ["stl", "random", "wide", "ensemble", "mmoe", "embedding", "famo", "pcgrad", "tag"]
)
def test_the_rivals_train_members_too(method):
    data = {"data": {"class_path": "tests.own.Shops"}} if method in ("ensemble", "stl") else {}
    results = train("run", suited_to(method), data, members=2, backbone={"task_embedding": 2})
    assert results["test"]["mean_loss"] < 0.8
    stored = Config.resolve(["./run"], {})
    assert stored["backbone"]["init_args"]["members"] == 2


def test_a_branch_keeps_its_members():
    train("run", members=3, trunk="entry")
    assert GroupingModule.load_from_checkpoint("run/checkpoints/last.ckpt").models._members == 3


def test_the_option_sets_the_backbone_and_is_not_tuned(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--config", "table", "--members", "7", "--print_config"])
    settings = yaml.safe_load(capsys.readouterr().out)
    assert settings["backbone"]["init_args"]["members"] == 7
    assert not any("backbone.members" in changes for changes in settings["tune"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"members": 0}, "members must be at least 1"),
        ({"members": 2, "backbone": "torch.nn.Tanh"}, "Tanh has no members"),
    ],
)
def test_bad_members_get_a_message(settings, message):
    with pytest.raises(InputError, match=message):
        train("run", **settings)
