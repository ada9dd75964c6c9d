import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch

from mtg.errors import InputError
from mtg.problems import solve
from mtg.problems.methods import METHODS

TOWNS = torch.tensor([[0.0], [1.0], [2.0], [10.0], [14.0]])


def distances(points):
    return lambda solutions: (points[:, None] - solutions).square().sum(-1)


def clusters(count, dimensions, seed=0):
    """Points around far-apart centres, and the worst value that those centres give."""
    generator = torch.Generator().manual_seed(seed)
    centres = 5 * torch.randn(count, dimensions, generator=generator)
    points = centres.repeat(15, 1) + 0.2 * torch.randn(15 * count, dimensions, generator=generator)
    return points, float(distances(points)(centres).amin(1).max())


def test_finds_the_known_optimum():
    found = solve(distances(TOWNS), 2, 1)
    assert found.worst == pytest.approx(4, rel=0.01)
    left, right = found.solutions[:, 0].argsort().tolist()
    assert found.assignment.tolist() == [left, left, left, right, right]
    assert torch.equal(found.values, distances(TOWNS)(found.solutions))
    assert found.average == pytest.approx(float(found.values.amin(1).mean()))
    assert not found.values.requires_grad


@pytest.mark.parametrize(("unit", "shift"), [(1, 0), (1e-3, 0), (1e4, 0), (1, 100)])
def test_the_unit_of_the_solutions_needs_no_tuning(unit, shift):
    points, planted = clusters(5, 2)
    assert solve(distances(points * unit + shift), 5, 2).worst < planted * unit**2


@pytest.mark.parametrize(("unit", "shift"), [(1e-8, 0), (1e8, 0), (1, -50)])
def test_the_unit_of_the_values_needs_no_tuning(unit, shift):
    found = solve(lambda x: unit * distances(TOWNS)(x) + shift, 2, 1)
    assert (found.worst - shift) / unit == pytest.approx(4, rel=0.01)


def test_a_solution_does_not_stall_at_the_origin():
    assert solve(lambda x: (x.T + 1) ** 2, 1, 1, start=[0.3], steps=60).worst < 0.01


@pytest.mark.parametrize(("count", "dimensions"), [(10, 2), (6, 20)])
def test_solutions_that_start_merged_part(count, dimensions):
    points, planted = clusters(count, dimensions)
    found = solve(distances(points), count, dimensions, start=torch.zeros(dimensions))
    assert found.worst < planted
    assert len(found.assignment.unique()) == count


def test_preferences_and_the_ideal_point_move_the_optimum():
    ends = distances(torch.tensor([[0.0], [3.0]]))
    # 4x² = (3 − x)² at 1, and x² = (3 − x)² − 6 at 0.5.
    preferred = solve(ends, 1, 1, preference=np.array([4, 1]))
    assert float(preferred.solutions) == pytest.approx(1, abs=0.01)
    assert preferred.worst == pytest.approx(4, abs=0.05)
    assert float(solve(ends, 1, 1, ideal=[0, 6]).solutions) == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("recipe", ["default", "paper"])
def test_the_function_is_never_called_out_of_bounds(method, recipe):
    def guarded(solutions):
        assert ((solutions >= 3) & (solutions <= 9)).all()
        return distances(TOWNS)(solutions)

    guarded(solve(guarded, 2, 1, bounds=(3, 9), method=method, recipe=recipe, steps=30).solutions)


def test_bounds_may_be_one_sided_or_fix_a_coordinate():
    found = solve(distances(torch.zeros(1, 3)), 1, 3, bounds=([2, -np.inf, 5], [np.inf, -1, 5]), steps=100)
    assert found.solutions.tolist() == [[2, -1, 5]]


def test_restarts_go_as_one_batch_and_the_best_wins():
    calls = []

    def two_wells(x):
        calls.append(1)
        return ((x**2 - 4) ** 2 + x).T

    settings = {"start": [2.0], "bounds": (-3, 3), "steps": 100}
    assert solve(two_wells, 1, 1, **settings).worst > 1.9
    alone = len(calls)
    assert solve(two_wells, 1, 1, restarts=8, **settings).worst < -2
    assert len(calls) == 2 * alone


def test_restarts_of_a_function_that_branches_on_a_value():
    def branching(solutions):
        return distances(TOWNS)(solutions) * (1 if solutions.sum() < 1e9 else 2)

    assert solve(branching, 2, 1, restarts=2, steps=200).worst == pytest.approx(4, rel=0.02)


def test_a_start_is_neither_changed_nor_made_worse():
    start = torch.tensor([[1.0], [12.0]], dtype=torch.float64)
    found = solve(distances(TOWNS), 2, 1, start=start, steps=3)
    assert (found.worst, found.solutions.dtype, start.tolist()) == (4, torch.float64, [[1], [12]])


def test_a_seed_repeats_and_leaves_the_caller_alone():
    layer = torch.nn.Linear(3, 7)
    state = torch.get_rng_state()
    with torch.inference_mode():
        first, again, other = (solve(lambda x: layer(x).T ** 2, 2, 3, seed=s, steps=20) for s in (1, 1, 2))
    assert torch.equal(first.solutions, again.solutions)
    assert not torch.equal(first.solutions, other.solutions)
    assert torch.equal(state, torch.get_rng_state())
    assert layer.weight.grad is None


@pytest.mark.parametrize("method", METHODS)
def test_more_solutions_than_objectives(method):
    assert solve(distances(TOWNS[2:3]), 3, 1, method=method, steps=150).worst < 1e-3


def test_progress_shows_on_a_terminal_only(capsys, monkeypatch):
    solve(distances(TOWNS), 2, 1, steps=2)
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    solve(distances(TOWNS), 2, 1, steps=2, progress=False)
    assert capsys.readouterr() == ("", "")
    solve(distances(TOWNS), 2, 1, steps=2)
    assert "stch-set" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("objectives", "message"),
    [
        (lambda x: distances(TOWNS)(x).T, r"shape \(m, 2\).*found \(2, 5\). Transpose it"),
        (lambda x: x.sum(), r"shape \(m, 2\).*found \(\)"),
        (lambda x: x.T[:0], r"found \(0, 2\)"),
        (lambda x: [x, x], "must return a torch tensor, found list"),
        (lambda x: x.T.detach(), "no gradient"),
        (lambda x: torch.ones(3, 2, requires_grad=True), "no gradient"),
        (distances(torch.tensor([[0.0], [torch.nan]])), "Objective 1 is nan for solution 0 at step 0"),
        (lambda x: (x.T + 3).log(), "Objective 0 is nan .* at step [1-9]"),
        (lambda x: (x.T * 0).sqrt(), "their gradient is not"),
        (TOWNS, "must be a function"),
    ],
)
def test_a_faulty_function_is_explained(objectives, message):
    with pytest.raises(InputError, match=message):
        solve(objectives, 2, 1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"solutions": 0}, "solutions must be a whole number"),
        ({"dimensions": 1.5}, "dimensions must be a whole number"),
        ({"restarts": True}, "restarts must be"),
        ({"steps": 0}, "steps must be"),
        ({"seed": 2**70}, "seed must be below"),
        ({"method": "STCH-Set"}, "Did you mean 'stch-set'"),
        ({"recipe": "papers"}, "Did you mean 'paper'"),
        ({"bounds": 3}, "must be a pair"),
        ({"bounds": (2, 1)}, "low ≤ high"),
        ({"bounds": (np.nan, 1)}, "low ≤ high"),
        ({"bounds": ([0, 0], 1)}, r"one per dimension \(1\)"),
        ({"preference": [1, 2]}, r"one per objective \(5\)"),
        ({"preference": [1, 1, 1, 1, 0]}, "above 0"),
        ({"ideal": np.inf}, "ideal holds"),
        ({"ideal": "low"}, "must hold numbers"),
        ({"start": torch.zeros(3, 1)}, r"shape \(2, 1\)"),
        ({"start": [np.nan]}, "start holds a NaN"),
    ],
)
def test_a_faulty_setting_is_explained(settings, message):
    with pytest.raises(InputError, match=message):
        solve(distances(TOWNS), **{"solutions": 2, "dimensions": 1, **settings})


def test_a_pickled_solution_names_the_class_path_that_older_pickles_name():
    pickled = pickle.dumps(solve(distances(TOWNS), 2, 1, steps=2), protocol=2)
    assert b"mtg.problems.solver\nSolution\n" in pickled
    assert set(vars(pickle.loads(pickled))) == {"solutions", "values"}


def test_the_default_needs_no_lightning_and_no_extra():
    code = (
        "import sys; from mtg.problems import solve; solve(lambda x: x.T ** 2, 2, 2, steps=2);"
        "assert not {'pytorch_lightning', 'ot', 'schedulefree'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
