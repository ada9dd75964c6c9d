"""The settings `together` and `apart`."""

from itertools import combinations, product
from pathlib import Path
from tempfile import mkdtemp

import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import mtg
from mtg.data import Planted
from mtg.errors import InputError
from mtg.grouping.constraints import Constraints
from tests.own import Shops
from tests.tiny import TINY, train

PLACES = st.lists(st.lists(st.integers(0, 3), min_size=2, max_size=3, unique=True), max_size=2)
WIDER = st.lists(st.lists(st.integers(0, 5), min_size=2, max_size=3, unique=True), max_size=3)


def named(lists, names):
    return [[names[place] for place in group] for group in lists]


def holds(assignment, together, apart):
    joined = all(len({assignment[task] for task in group}) == 1 for group in together)
    return joined and all(
        assignment[a] != assignment[b] for group in apart for a, b in combinations(group, 2)
    )


@settings(derandomize=True, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck))
@given(WIDER, WIDER, st.integers(1, 3), st.integers(0, 99))
def test_they_are_refused_only_if_no_grouping_keeps_to_them_and_are_met_at_the_least_cost(
    together, apart, k, seed
):
    allowed = [np.array(one) for one in product(range(k), repeat=6) if holds(one, together, apart)]
    arguments = named(together, "abcdef"), named(apart, "abcdef"), list("abcdef"), k
    if not any(len(set(one)) == k for one in allowed):
        with pytest.raises(InputError):
            Constraints.of(*arguments)
        return
    constraints = Constraints.of(*arguments)
    costs = np.random.default_rng(seed).random((6, k))
    found = constraints.nearest(costs.argmin(axis=1), costs)
    assert holds(found, together, apart)
    assert costs[range(6), found].sum() == pytest.approx(
        min(costs[range(6), one].sum() for one in allowed), rel=1e-3
    )
    assert holds(constraints.random(seed), together, apart)


@pytest.mark.slow
@pytest.mark.parametrize(
    "layer",
    [
        {},
        {"serve": "one"},
        {"method_args": {"prior": 0}},
        {"method": "random"},
        {"method": "random", "serve": "one"},
        {"data": {"class_path": "tests.own.Shops"}},
        {"data": {"class_path": "tests.own.Shops"}, "method_args": {"route": True}},
    ],
)
@settings(derandomize=True, deadline=None, max_examples=6, suppress_health_check=list(HealthCheck))
@given(PLACES, PLACES)
def test_a_runs_groups_keep_to_them(layer, together, apart):
    assume(together or apart)
    assume(any(len(set(one)) == 2 and holds(one, together, apart) for one in product(range(2), repeat=4)))
    names = [task.name for task in Shops().tasks] if "data" in layer else ["yes", "colour", "size", "rare"]
    results = train(mkdtemp(dir="."), layer, together=named(together, names), apart=named(apart, names))
    assert holds([results["tasks"][name]["group"] for name in names], together, apart)


def test_the_other_tasks_still_find_their_groups():
    constraints = {"together": [["g0_t0", "g1_t0"]], "apart": [["g2_t0", "g0_t0"]]}
    results = train(
        "run",
        data=Planted(form="pictures", rows=2000),
        groups=3,
        backbone={"class_path": "SmallResNet", "widths": [8], "stride": 1},
        **constraints,
    )
    group = {name: task["group"] for name, task in results["tasks"].items()}
    assert group["g0_t0"] == group["g1_t0"] != group["g2_t0"] == group["g2_t1"] == group["g2_t2"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"together": [["yes", "color"]]}, "Did you mean 'colour'"),
        ({"together": [["yes"]]}, "two or more different tasks"),
        (
            {"together": [["yes", "size"], ["size", "rare"]], "apart": [["yes", "rare"]]},
            "through other tasks",
        ),
        ({"together": [["yes", "size", "rare", "colour"]]}, "only 1 groups"),
        ({"apart": [["yes", "size", "rare"]]}, "Raise --groups"),
        ({"apart": [["yes", "size"]], "method": "hoa"}, "hoa does not keep to"),
        ({"together": [["yes", "size"]], "method": "stl"}, "Set --groups"),
    ],
)
def test_what_cannot_hold_is_refused_before_training(given, message):
    with pytest.raises(InputError, match=message):
        train("run", given)
    assert not Path("run").exists()


@pytest.mark.slow
def test_a_study_keeps_its_baselines_and_has_one_row_for_one_model():
    study = mtg.compare(TINY, groups=[1, 2], together=[["yes", "size"]], seeds=[0])
    assert set(study.runs.query("groups == 1")["method"]) == {"mtl", "forest"}
    assert set(study.runs.query("groups == 2")["method"]) == {"stch-set", "random", "wide", "ensemble"}
