from dataclasses import replace
from statistics import fmean

import pytest
import torch

from mtg.files.storage import write_json
from mtg.problems.benchmark import (
    MISPRINTED,
    Trial,
    choose_settings,
    published,
    recipe_for,
    significance_mark,
)
from mtg.problems.recipes import DEFAULT
from mtg.problems.synthetic import Setting
from mtg.scalarization import Schedule

SMALL = Setting("convex", 128, 5)


def test_the_published_table_is_whole():
    assert len(published()) == 36
    assert published()[SMALL]["stch-set"] == (0.191, 0.0512)
    assert set(MISPRINTED) < set(published())


def test_the_default_is_far_below_the_published_results():
    scores = Trial(SMALL, "stch-set", DEFAULT, 20).scores()
    results = published()[SMALL]["stch-set"]
    assert fmean(scores.worst) < 0.4 * results.worst
    assert fmean(scores.average) < 0.6 * results.average


@pytest.mark.slow
def test_the_papers_recipe_gives_the_published_results():
    scores = Trial(SMALL, "stch-set", recipe_for(SMALL, "paper"), 12).scores()
    assert (fmean(scores.worst), fmean(scores.average)) == pytest.approx((0.191, 0.0512), rel=0.25)


@pytest.mark.parametrize("problem", ["mixed-linear", "mixed-nonlinear"])
def test_the_text_form_halves_the_error_and_adds_a_ridge(problem):
    setting = Setting(problem, 6, 2, 0.1, "text")
    inputs, targets = setting._draw(3)
    x = torch.randn(setting.dimensions, generator=torch.Generator().manual_seed(0))
    if problem == "mixed-linear":
        predictions = x @ inputs
    else:
        layer = x[:110].reshape(10, 11)
        predictions = x[110:120] @ (layer[:, :10] @ inputs[:10] + layer[:, 10:]).relu() + x[120]
    expected = (predictions - targets[0]) ** 2 / 2 + 0.005 * x @ x
    torch.testing.assert_close(setting.instances([0, 3])(x.expand(2, 2, -1))[1, 1], expected)


def test_the_true_vectors_are_taken_in_turn():
    inputs, targets = Setting("mixed-linear", 3000, 3, 0.5)._draw(0)
    a = inputs[:, 1::3].T
    b = targets[:, 1::3].T
    assert float((a @ torch.linalg.lstsq(a, b).solution - b).std()) == pytest.approx(0.5, rel=0.1)


def test_seeds_share_no_instance():
    recipe = recipe_for(SMALL, "default", 5)
    first, again, second = (Trial(SMALL, "stch-set", recipe, 3, seed).scores().worst for seed in (0, 0, 1))
    assert first == again
    assert len({*first, *second}) == 6


def test_a_stored_trial_is_reused_only_for_its_own_recipe(tmp_path):
    # The names are those that the first release wrote.
    paper = "convex-stch-set-855298aa5140.json"
    first_default = "convex-stch-set-1bedc8948292.json"
    for name in (paper, first_default):
        write_json(tmp_path / name, {"scores": {"worst": [-1, -1], "average": [-1, -1], "seconds": 1}})

    def reused(recipe):
        return Trial(SMALL, "stch-set", replace(recipe, steps=3), 2).scores(tmp_path).worst == [-1, -1]

    first = replace(DEFAULT, mu=Schedule(1.0, 0.04), rate_floor=1.0, outlier_mu=0.0)
    assert reused(recipe_for(SMALL, "paper"))
    assert reused(first)
    assert not any(map(reused, [DEFAULT, replace(first, rate_floor=0.1), replace(first, outlier_mu=5.0)]))


def test_what_is_given_narrows_the_table():
    assert len(choose_settings("mixed-linear", None, None, None, "code")) == 12
    assert [s.solutions for s in choose_settings("mixed-linear", None, None, 1, "code")] == [5, 10, 15, 20]
    assert choose_settings("mixed-linear", 7, 2, None, "text") == [Setting("mixed-linear", 7, 2, 0.1, "text")]


def test_the_default_takes_more_steps_in_more_dimensions():
    networks = [Setting("mixed-nonlinear", 9, 2, 0.1, form) for form in ("code", "text")]
    assert [setting.dimensions for setting in networks] == [61, 121]
    assert [recipe_for(setting, "default").steps for setting in (SMALL, *networks)] == [600, 1830, 3000]


def test_marks():
    low = [1, 2, 3, 4]
    high = [5, 6, 7, 8]
    assert significance_mark(low, high) == "+"
    assert significance_mark(high, low) == "-"
    assert significance_mark(low, low) == "="
    assert significance_mark([1], [2]) == "="
