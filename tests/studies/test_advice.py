import numpy as np
import pytest

from mtg import Comparison
from tests.studies.synthetic import write_study

TASKS = ["a", "b", "c", "d"]
NOISE = np.array([0.1, -0.1, 0.0])
NAIVE = {("mtl", 1): 10 + NOISE}


@pytest.fixture
def advised(tmp_path):
    """The advised entry, and the answer."""

    def advise(errors, *options, **shared):
        comparison = Comparison.load(write_study(tmp_path, TASKS, errors, *options, epochs=0, **shared))
        return str(comparison.verdict.advice.choice), comparison.sentences["Answer"]

    return advise


def test_a_large_steady_gain_on_three_seeds_gives_the_grouping(advised):
    choice, answer = advised({("som", 2): 6 - NOISE, ("wide", 2): 8 + NOISE, **NAIVE})
    assert choice == "som at K = 2"
    assert answer.startswith(
        "Grouping helps here: use som at K = 2. Over 3 seeds, som at K = 2 has a mean error of 6.00 ± 0.10% on "
        "test data. Deploy run0, its best run on validation data. Against wide at the cost of K = 2, the best "
        "simpler choice that costs no more, the error of som at K = 2 is 25.0% lower on validation data and "
        "25.0% lower on test data. The gain is clear: the grouping leads on 3 of 3 seeds"
    )
    assert "not tried" not in answer


@pytest.mark.parametrize("errors", [[2, 9, 8.5], 6 + NOISE])
def test_a_large_gain_on_every_seed_counts_where_no_test_can_pass(advised, errors):
    choice, answer = advised({("som", 2): errors, **NAIVE})
    assert choice == "som at K = 2"
    assert answer.startswith("Grouping probably helps here")
    assert "likely, but not proven" in answer
    assert "was not tried, and may do as well" in answer


@pytest.mark.parametrize(
    ("errors", "headline", "certainty"),
    [
        (10.5 - NOISE, "does not help", "they all agree"),
        ([10.05, 9.86, 9.94], "does not help", "they all agree"),  # significant, and a trifle
        ([9, 11, 10], "does not help", "more seeds may reveal"),
        ([10.5], "does not help", "tentative"),
        ([8, 10.2, 9.9], "is not shown to help", "may be noise"),
        ([9.8], "is not shown to help", "tentative"),
        ([None, None, None, 5], "is not shown to help", "share no seed"),
    ],
)
def test_otherwise_it_is_one_model(advised, errors, headline, certainty):
    choice, answer = advised({("som", 2): errors, ("random", 2): 5 + NOISE, **NAIVE})
    assert choice == "mtl"
    assert answer.startswith(f"Grouping {headline} here: use one model.")
    assert certainty in answer


@pytest.mark.parametrize(("wide", "expected"), [(7, "wide at the cost of K = 2"), (9.95, "mtl")])
def test_one_model_is_the_wide_one_only_if_that_pays(advised, wide, expected):
    choice, answer = advised({("som", 2): wide + 0.5 - NOISE, ("wide", 2): wide + NOISE, **NAIVE})
    assert choice == expected
    assert answer.startswith("Grouping does not help here")


def test_a_costlier_baseline_is_no_rival_but_is_named(advised):
    choice, answer = advised({("som", 2): 8 - NOISE, ("ensemble", 3): 4 + NOISE, **NAIVE})
    assert choice == "som at K = 2"
    assert "At a higher cost, the validation error of ensemble at the cost of K = 3 is 50.0% lower" in answer


def test_with_their_own_examples_the_rival_is_naive_mtl(advised):
    errors = {("som", 2): 8 - NOISE, ("wide", 2): 7 + NOISE, **NAIVE}
    choice, answer = advised(errors, data={"own_examples": True})
    assert choice == "som at K = 2"
    assert "Against naive MTL" in answer


@pytest.mark.parametrize(("at_three", "expected"), [(5.9 + NOISE, 2), (4 + NOISE, 3)])
def test_more_models_must_earn_their_place(advised, at_three, expected):
    assert advised({("som", 2): 6 - NOISE, ("som", 3): at_three, **NAIVE})[0] == f"som at K = {expected}"


@pytest.mark.parametrize(("val", "test", "expected"), [(6, 12, "som at K = 2"), (12, 6, "mtl")])
def test_test_data_has_no_say(advised, val, test, expected):
    choice, answer = advised({("som", 2): test - NOISE, **NAIVE}, {("som", 2): {"val_error": val - NOISE}})
    assert choice == expected
    assert ("Test data does not confirm it" in answer) == (val < test)


def test_a_lead_that_close_calls_explain_is_no_gain(advised):
    def change(results):
        for task in results["tasks"].values():
            task["margin"] = task["margin"] and {"runner_up": 0, "loss": 0.01, "standard_error": 0.012}

    choice, answer = advised({("som", 2): 9.6 + 0.9 * NOISE, **NAIVE}, change=change)
    assert choice == "mtl"
    assert "can gain 5.0% by itself" in answer


def test_without_labels_to_judge_by_no_grouping_is_advised(advised):
    def change(results):
        for task in results["tasks"].values():
            task["val"]["count"] = 5

    choice, answer = advised({("som", 2): 6 - NOISE, **NAIVE}, change=change)
    assert choice == "mtl"
    assert "no task has enough validation labels" in answer


@pytest.mark.parametrize("kind", ["regression", "per_pixel"])
def test_tasks_with_small_losses_count_as_much_as_any(advised, kind):
    errors = {("som", 2): [[33, 1, 1, 1]], ("tag", 2): [[24, 2, 2, 2]], ("mtl", 1): [[30, 2, 2, 2]]}
    choice, answer = advised(errors, **{kind: ["a"]})
    assert choice == "som at K = 2"
    assert "relative loss of som at K = 2 is 35.0% lower" in answer


def test_a_task_that_cannot_be_judged_does_not_sway_the_relative_loss(advised):
    def change(results):
        results["tasks"]["b"]["val"]["minority_count"] = 0

    errors = {("som", 2): [[5, 1, 5, 5]], ("mtl", 1): [[10, 0.01, 10, 10]]}
    assert advised(errors, regression=["a"], change=change)[0] == "som at K = 2"


@pytest.mark.parametrize(
    ("errors", "expected", "lack"),
    [
        ({("som", 2): [5], ("random", 2): [4]}, "som at K = 2", "add mtl"),
        ({("stl", 4): [5], ("random", 2): [4], ("mtl", 1): [6]}, "mtl", "add a grouping"),
    ],
)
def test_it_says_what_the_study_lacks(advised, errors, expected, lack):
    choice, answer = advised(errors)
    assert choice == expected
    assert lack in answer
