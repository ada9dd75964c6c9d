from dataclasses import replace

import pytest
import torch

from mtg.problems import solve
from mtg.problems.arguments import Box
from mtg.problems.descent import relocate
from mtg.problems.methods import METHODS, common_descent, transport_plan
from mtg.problems.optimisers import Plateau
from mtg.problems.recipes import DEFAULT, PAPER
from mtg.scalarization import Schedule, stch_set, sum_of_min, tch_set


@pytest.fixture
def values():
    return 3 * torch.rand(2, 4, 9, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def make(name, recipe=PAPER):
    return METHODS[name](recipe, torch.Generator().manual_seed(0))


def gradient(objective, values):
    return torch.func.grad(lambda v: objective(v).sum())(values)


@pytest.mark.parametrize(("mu", "inner_mu"), [(1, 1), (0.5, 0.02), (1e-4, 1e-4)])
def test_stch_set_weights_are_the_gradient_of_stch_set(values, mu, inner_mu):
    method = make("stch-set", replace(PAPER, mu=Schedule(mu), inner_mu=Schedule(inner_mu)))
    expected = gradient(lambda v: stch_set(v.mT, mu, inner_mu), values)
    torch.testing.assert_close(method.weights(values, None, 0), expected)


@pytest.mark.parametrize("step", [400, 599])
def test_relative_weights_ignore_the_unit_and_are_never_denormal(values, step):
    method = make("stch-set", DEFAULT)
    values[0, :, 0] += 20  # an outlier
    weights = method.weights(values, None, step)
    torch.testing.assert_close(method.weights(1e6 * values - 7, None, step), weights)
    assert method.weights((values.float() % 3) ** 20, None, step).min() > torch.finfo().tiny


def test_an_outlier_pulls_on_its_second_best_solution_until_late_in_the_run():
    values = torch.tensor([[0.0, 50], [50, 0]]).repeat(1, 1, 50)
    values[0, :, 0] = torch.tensor([1.0, 3])
    early, late = (make("stch-set", DEFAULT).weights(values, None, step)[0] for step in (400, 450))
    assert early[1, 0] > 0.3
    assert early[1, 2] < 1e-6
    assert late[1, 0] < 1e-6


def test_the_rate_falls_only_in_runs_on_a_plateau_and_recovers():
    plateau = Plateau(0.1, torch.zeros(3, 1, 1))
    for step in range(300):
        flat = [0.0, 900]
        worst_falls = [2 * step, 900 - step]
        average_falls = [-step, 900]
        plateau.observe(torch.tensor([flat, worst_falls, average_falls])[:, None], step)
    assert plateau.factor.flatten().tolist() == pytest.approx([0.1, 1, 1])
    for step in range(300, 360):
        plateau.observe(torch.full((3, 1, 2), -float(step)), step)
    assert 0.1 < plateau.factor[0] < 0.2


def test_tch_set_weights_are_the_gradient_of_tch_set(values):
    assert torch.equal(make("tch-set").weights(values, None, 0), gradient(lambda v: tch_set(v.mT), values))


@pytest.mark.parametrize(
    ("name", "reduce"),
    [("ls", lambda g: g), ("tch", lambda g: g.amax(2)), ("stch", lambda g: 0.01 * (g / 0.01).logsumexp(2))],
)
def test_separate_weights_are_the_gradient_of_their_scalarization(values, name, reduce):
    method = make(name)
    preferences = method.preferences(values)
    torch.testing.assert_close(preferences.sum(2), torch.ones(2, 4).double())
    expected = gradient(lambda v: reduce(preferences * v), values)
    torch.testing.assert_close(method.weights(values, None, 0), expected)


def test_som_keeps_its_clusters_between_assignments(values):
    method = make("som")
    clusters = method.weights(values, None, 0)
    assert torch.equal(clusters > 0, gradient(lambda v: sum_of_min(v.mT), values) > 0)
    assert torch.equal(method.weights(-values, None, 1), clusters)
    assert not torch.equal(method.weights(-values, None, 10), clusters)


def test_som_seeds_one_solution_in_each_cluster():
    points = torch.tensor([-1.0, 0.0, 1.0]).repeat(20)
    box = Box.unbounded(1)
    starts = box.draw_starts((20, 3, 1), torch.Generator().manual_seed(0))
    seeds = make("som").initial_solutions(lambda x: (x - points) ** 2, starts, box)
    errors = seeds[..., 0].sort().values - points[:3]
    assert (errors.abs().amax(1) < 0.25).float().mean() >= 0.9


def test_som_ends_at_the_means_of_its_clusters():
    points = torch.tensor([[0.0], [0.0], [3.0], [20.0], [22.0]])
    found = solve(lambda x: (points - x.T) ** 2, 2, 1, method="som")
    assert sorted(found.solutions[:, 0].tolist()) == pytest.approx([1, 21], abs=0.01)


def test_the_matching_is_even_and_cheapest():
    costs = torch.tensor([[[0.0, 0, 0, 0], [9, 1, 8, 2]]])
    assert transport_plan(costs).tolist() == [[[0.5, 0, 0.5, 0], [0, 0.5, 0, 0.5]]]


def test_common_descent_finds_the_shortest_mix_of_the_matched_gradients():
    solutions = torch.zeros(1, 1, 2, requires_grad=True)
    values = solutions @ torch.tensor([[2.0, 0, -5], [0, 1, -5]])
    weights = common_descent(values, solutions, torch.tensor([[[0.5, 0.5, 0]]]), 2)
    torch.testing.assert_close(weights, torch.tensor([[[0.2, 0.8, 0]]]))


def test_only_a_spare_solution_is_relocated():
    points = torch.tensor([0.0, 10, 20, 24])
    twins = [0.0, 0, 15]
    unused = [0.0, -99, 15]
    needed = [0.0, 10, 22]
    solutions = torch.tensor([twins, unused, needed])[..., None]
    relocate(solutions, (solutions - points) ** 2, torch.full((3, 1), 0.5))
    assert solutions[..., 0].sort().values.tolist() == [[0, 15, 15.5], [0, 15, 15.5], needed]
