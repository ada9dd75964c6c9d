from pathlib import Path

import numpy as np
import pytest
import torch

import mtg
from mtg import InputError
from mtg.config import Config
from mtg.studies.plan import default_entries
from mtg.training.methods import Method, Stl
from tests.tiny import TINY, train

HEADS = 6 * (
    8 + 1
)  # the weights of the four tasks' outputs, which are served once however many models there are
SHORT = {"groups": 3, "trainer": {"max_epochs": 1}}


def test_flops_are_those_of_the_serving_models_and_heads():
    given = {"groups": [["yes", "colour"], [], ["size", "rare"]]}
    results = train("run", SHORT, backbone="tests.tiny.Plain", method="fixed", method_args=given)
    assert results["flops"] == 2 * (2 * 6 * 8 + 8 * 6)  # two of 6 → 8 features, and 6 outputs in all


def test_wide_is_one_model_with_the_flops_of_k():
    grouped, wide = (train(name, SHORT, method=name, backbone={"width": 32}) for name in ("random", "wide"))
    assert (wide["groups"], wide["cost_of"], wide["role"]) == (1, 3, "equal-cost")
    assert wide["flops"] == pytest.approx(grouped["flops"], rel=0.03)
    assert Config.resolve(["./wide"], {})["backbone"]["init_args"]["width"] == 32  # so that it repeats
    with pytest.raises(InputError, match="Use ensemble"):
        train("bad", method="wide", backbone="torch.nn.Tanh")


def test_an_ensemble_averages_independent_naive_models():
    images = {"class_path": "Planted", "form": "pictures", "kind": "regression", "sizes": [1, 1], "rows": 64}
    layer = {
        "groups": 2,
        "data": images,
        "stem": {"class_path": "ConvStem", "width": 1},
        "backbone": {"class_path": "SmallResNet", "widths": [8], "stride": 1},
    }
    results = train("both", SHORT, layer, method="ensemble")
    members = [train(f"seed{seed}", SHORT, layer, method="mtl", seed=seed) for seed in (0, 1_000_003)]
    inputs = torch.rand(5, 2, 8, 8)
    both, first, second = (mtg.predict(name, inputs) for name in ("both", "seed0", "seed1000003"))
    np.testing.assert_allclose(both, (first + second) / 2, atol=1e-5)
    assert not np.allclose(first, second, atol=1e-3)
    assert results["flops"] == 2 * members[0]["flops"]
    assert mtg.write_report("both").exists()


@pytest.mark.parametrize(("backbone", "wide"), [("ResidualMLP", ["wide"]), ("torch.nn.Tanh", [])])
def test_a_comparison_has_every_baseline_of_equal_cost_by_default(backbone, wide):
    entries = default_entries(Config.resolve([TINY], {"backbone": backbone}), [2], {})
    assert [entry.label for entry in entries] == [
        "stch-set",
        "mtl",
        "random",
        *wide,
        "ensemble",
        "embedding",
        "forest",
    ]


def test_mmoe_costs_what_k_models_do():
    grouped, mixed = (train(name, SHORT, method=name, backbone={"width": 32}) for name in ("random", "mmoe"))
    assert (mixed["groups"], mixed["cost_of"], mixed["role"]) == (1, 3, "equal-cost")
    assert mixed["flops"] == pytest.approx(grouped["flops"], rel=0.1)


@pytest.mark.parametrize(
    "shared", [{"trunk": "entry"}, {"stem": {"class_path": "tests.tiny.Plain"}}], ids=["trunk", "stem"]
)
def test_under_stl_no_weight_learns_two_tasks(shared):
    alone, together = (train(name, SHORT, shared, method=name) for name in ("stl", "mtl"))
    assert alone["parameters"] - HEADS == 4 * (together["parameters"] - HEADS)


def test_under_stl_a_frozen_trunk_is_shared():
    alone, together = (
        train(name, SHORT, method=name, trunk="entry", freeze_trunk=True) for name in ("stl", "mtl")
    )
    assert alone["parameters"] - HEADS == 4 * (together["parameters"] - HEADS) - 3 * (6 + 1) * 8


def test_a_checkpoint_goes_on_with_the_networks_that_it_began_with(monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(Stl, "networks", Method.networks)
        shared = train("run", SHORT, method="stl", trunk="entry")
    Path("run/results.json").unlink()
    assert train("run", SHORT, method="stl", trunk="entry", resume=True) == shared
