"""The single-model rivals, each against its paper's formulas as they are written there."""

import copy

import numpy as np
import onnxruntime
import pytest
import torch
from pytorch_lightning import Trainer
from torch import nn
from torch.utils.data import DataLoader

import mtg
from mtg import InputError
from mtg.data import Task
from mtg.data.batch import OwnInputs
from mtg.models import ModelSet, ResidualMLP
from mtg.models.experts import GatedExperts
from mtg.models.task_embedding import TaskEmbedding
from mtg.runs.training import quiet_lightning
from mtg.training import GroupingModule, Optimizer
from mtg.training.methods import Famo, Pcgrad, Uncertainty
from tests.own import shops
from tests.tiny import TASKS, Plain, suited_to, train

REGRESSIONS = [Task(name, "regression") for name in "abc"]
RATE = 0.1


def stepped(method, steps, backbone=Plain):
    """The models before and after some steps of SGD on one batch, whose first two tasks conflict."""
    torch.manual_seed(0)
    inputs = torch.randn(20, 4)
    targets = torch.stack([inputs[:, 0], -inputs[:, 0] + inputs[:, 1], 3 * inputs[:, 2]], dim=1)
    models = ModelSet(backbone, REGRESSIONS, 1, inputs)
    nn.init.normal_(models.heads[0].weight, mean=0.3, std=0.1)
    before = copy.deepcopy(models)
    optimizer = Optimizer(lr=RATE, schedule="constant", algorithm=torch.optim.SGD)
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    with quiet_lightning():
        trainer = Trainer(accelerator="cpu", max_epochs=1, limit_val_batches=0, **quiet)
        trainer.fit(
            GroupingModule(models, method, optimizer=optimizer), DataLoader([(inputs, targets)] * steps, None)
        )
    return before, models, lambda: (before(inputs)[:, 0] - targets).square().mean(dim=0)


def flat(tensors):
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


def gradient(loss, models):
    return flat(torch.autograd.grad(loss, list(models.parameters()), retain_graph=True))


def test_uncertainty_is_equation_10_of_kendall():
    method = Uncertainty(rate=2)
    method.setup([Task("depth", "regression"), Task("class")], 1)
    sigma, losses = torch.tensor([0.5, 3.0]), torch.tensor([[0.7], [0.2]])
    method.scaled_log_variances.data = sigma.log()
    expected = losses[0] / (2 * sigma[0] ** 2) + losses[1] / sigma[1] ** 2 + sigma.log().sum()
    torch.testing.assert_close(2 * method(losses, torch.ones(2).bool()), expected[0])


def test_famo_is_algorithm_1_of_liu():
    method = Famo(rate=0.2, decay=0.01, memory=0)
    models, trained, losses = stepped(method, 4)
    logits = torch.zeros(3, requires_grad=True)
    adam = torch.optim.Adam([logits], lr=0.2, weight_decay=0.01)
    for _ in range(4):
        before, z = losses(), logits.softmax(dim=0)
        c = 1 / (z / before).sum().detach()
        direction = sum(c * z[i].detach() * gradient(before[i].log(), models) for i in range(3))
        nn.utils.vector_to_parameters(flat(models.parameters()) - RATE * direction, models.parameters())
        (logits.grad,) = torch.autograd.grad(z, logits, before.log().detach() - losses().log().detach())
        adam.step()
    assert logits.abs().max() > 0.3
    torch.testing.assert_close(method.logits, logits.detach(), atol=1e-4, rtol=0)
    torch.testing.assert_close(flat(trained.parameters()), flat(models.parameters()), atol=1e-5, rtol=0)


def test_famos_second_pass_sees_the_same_dropout_and_leaves_batch_norm_alone(monkeypatch):
    seen = []
    monkeypatch.setattr(torch.optim.SGD, "step", lambda self, closure=None: closure and closure())
    monkeypatch.setattr(
        Famo, "learn", lambda method, after, _: seen.append((method.latest[:, 0].clone(), after))
    )
    _, trained, _ = stepped(Famo(), 2, lambda: ResidualMLP(8, dropout=0.5))
    assert len(seen) == 2
    assert not torch.equal(seen[0][0], seen[1][0])
    assert all(torch.equal(before, after) for before, after in seen)
    assert trained.backbones[0].exit[0].num_batches_tracked == 2


def test_pcgrad_is_algorithm_1_of_yu():
    models, trained, losses = stepped(Pcgrad(every=1, heads=True), 1)
    gradients = [gradient(loss, models) for loss in losses()]
    orders, total = torch.rand(3, 3, generator=torch.Generator().manual_seed(0)).argsort(), 0
    for i, order in enumerate(orders.tolist()):
        projected = gradients[i]
        for j in order:
            if j != i and projected @ gradients[j] < 0:
                projected = projected - projected @ gradients[j] / gradients[j].square().sum() * gradients[j]
        total = total + projected
    assert (total - sum(gradients)).norm() > 0.1 * total.norm()
    torch.testing.assert_close(flat(trained.parameters()), flat(models.parameters()) - RATE * total / 3)


def test_pcgrad_refuses_more_gradients_than_fit_in_memory(monkeypatch):
    monkeypatch.setattr("mtg.training.methods.pcgrad._MOST_GRADIENT_VALUES", 100)
    with pytest.raises(InputError, match="Use famo"):
        train("run", method="pcgrad")


@pytest.mark.parametrize("has_own_examples", [False, True])
def test_mmoe_is_equations_6_to_8_of_ma(has_own_examples):
    x, task = torch.randn(5, 6), torch.tensor([0, 1, 2, 3, 1])
    inputs = OwnInputs(x, task) if has_own_examples else x
    models = ModelSet(lambda: GatedExperts([Plain(), Plain(), Plain()]), TASKS, 1, inputs)
    mixture, outputs = models.backbones[0], models(inputs)[:, 0]
    for k, columns in enumerate(([0], [1, 2, 3], [4], [5])):
        gate = (x @ mixture.gates[k].T).softmax(dim=1)
        mixed = sum(gate[:, [i]] * expert(x) for i, expert in enumerate(mixture.experts))
        expected = models.heads[0](mixed)[:, columns]
        if has_own_examples:
            torch.testing.assert_close(outputs[task == k, : len(columns)], expected[task == k])
        else:
            torch.testing.assert_close(outputs[:, columns], expected)


class SequenceFirst(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.flat = nn.Linear(3, 2), nn.Linear(2, 2)

    def forward(self, steps):
        hidden = self.layer(steps.transpose(0, 1))
        return self.flat(hidden.flatten(0, 1)).view_as(hidden).mean(dim=0)


@pytest.mark.parametrize(
    ("backbone", "shape"), [(Plain, (3,)), (SequenceFirst, (2, 3)), (lambda: nn.Conv2d(3, 2, 1), (3, 2, 2))]
)
def test_an_embedding_changes_each_examples_features_by_its_own_task(backbone, shape):
    inputs = OwnInputs(torch.randn(1, *shape).expand(2, *shape), torch.tensor([0, 2]))
    network = ModelSet(lambda: TaskEmbedding(backbone()), REGRESSIONS, 1, inputs).backbones[0]
    together = network(*inputs)
    assert not torch.allclose(together[0], together[1])
    for row in range(2):
        torch.testing.assert_close(network(inputs.inputs[:1], inputs.task[[row]])[0], together[row])


def test_a_stored_embedding_costs_what_one_model_does_and_trains_on():
    flops = [train(method, suited_to("embedding"), method=method)["flops"] for method in ("mtl", "embedding")]
    assert flops[0] == flops[1]
    model, inputs = mtg.Run("embedding").model, (torch.randn(4, 3), torch.arange(4))
    model(*inputs).nansum().backward()
    torch.optim.SGD(model.parameters(), lr=0.01).step()
    after_a_step = model(*inputs)
    assert model.backbones[0].vectors.grad.any()
    with torch.no_grad():
        torch.testing.assert_close(model(*inputs), after_a_step, equal_nan=True)


def test_embedding_names_the_rival_for_shared_examples():
    with pytest.raises(InputError, match=r"needs tasks with their own examples.*use mmoe"):
        train("run", method="embedding")


@pytest.mark.parametrize(
    ("method", "data"), [("mmoe", "mmoe"), ("mmoe", "embedding"), ("embedding", "embedding")]
)
@pytest.mark.slow
def test_the_new_networks_export_with_a_trunk(method, data):
    train("run", suited_to(data), method=method, trunk="entry", trainer={"max_epochs": 1})
    inputs = (torch.randn(7, 3), torch.arange(7) % 4) if data == "embedding" else (torch.randn(7, 6),)
    expected = mtg.Run("run").model(*inputs)
    torch.testing.assert_close(
        torch.export.load(mtg.export("run", "model.pt2", "pt2")).module()(*inputs), expected, equal_nan=True
    )
    session = onnxruntime.InferenceSession(mtg.export("run", "model.onnx", "onnx"))
    found = session.run(
        None, {port.name: one.numpy() for port, one in zip(session.get_inputs(), inputs, strict=True)}
    )
    for one, other in zip(found, [expected] if data == "embedding" else expected, strict=True):
        np.testing.assert_allclose(one, other.detach(), rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_a_default_study_of_a_long_table_has_every_rival():
    data = mtg.data.Table(shops(), "y", task_column="shop", batch_size=64)
    settings = {"tune": None, "backbone": {"width": 32}, "trainer": {"max_epochs": 1}}
    summary = mtg.compare("table", data=data, seeds=[0], **settings).summary.set_index("method")
    assert list(summary.index) == ["stch-set", "mtl", "random", "wide", "ensemble", "embedding", "forest"]
    for rival in ("wide", "ensemble"):
        assert summary.at[rival, "parameters"] == pytest.approx(3 * summary.at["mtl", "parameters"], rel=0.05)
