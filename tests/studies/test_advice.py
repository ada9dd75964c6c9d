import numpy as np
import pytest

from mtg import Comparison, InputError
from mtg.studies.gains import gain_over
from tests.studies.synthetic import write_study

TASKS = ["a", "b", "c", "d"]
NOISE = np.array([0.02, -0.02, 0.0])
NAIVE = {("mtl", 1): 10 + NOISE}
UNTOLD = "The data cannot tell whether grouping helps."


@pytest.fixture
def study(tmp_path):
    return lambda *arguments, **shared: Comparison.load(
        write_study(tmp_path, TASKS, *arguments, epochs=0, **shared)
    )


@pytest.fixture
def advised(study):
    """The advised entry, and the answer with any caution."""

    def advise(*arguments, **shared):
        comparison = study(*arguments, **shared)
        answer = f"{comparison.sentences['Answer']} {comparison.sentences.get('Caution', '')}".strip()
        assert comparison.sentences["Answer"].count(". ") == 2
        return str(comparison.verdict.advice.choice), answer

    return advise


def test_a_large_steady_gain_gives_the_grouping(advised):
    assert advised({("som", 2): 6 - NOISE, ("wide", 2): 8 + NOISE, **NAIVE}) == (
        "som at K = 2",
        "Grouping helps here. Two grouped models (som) gain 25.0% (95% interval 24.4 to 25.6) in loss over the best "
        "single model (wide). Deploy run0 (4M FLOPs per example, 82k parameters).",
    )


def test_a_blend_that_is_just_the_mean_is_no_win_for_grouping(advised):
    def by_the_mean(results):
        results["blend"] = {"chosen": "mean", "val_losses": {}}

    errors = {("som", 2): 6 - NOISE, ("wide", 2): 8 + NOISE, **NAIVE}
    choice, answer = advised(errors, {("som", 2): {"change": [by_the_mean, by_the_mean, None]}})
    assert choice == "som at K = 2"
    assert answer.startswith(UNTOLD)
    assert "on 2 of 3 seeds they answer by their plain mean" in answer


@pytest.mark.parametrize(("error", "is_named"), [(4, True), (6, False)])
def test_a_clearly_better_forest_is_named_and_has_no_say_in_the_verdict(error, is_named, advised):
    def with_leaf(results):
        results["tuned"] = {"settings": {"n_estimators": 200, "min_samples_leaf": 3}}

    errors = {("som", 2): 6 - NOISE, ("wide", 2): 8 + NOISE, ("forest", 1): error + NOISE, **NAIVE}
    _, answer = advised(errors, {("forest", 1): {"change": [with_leaf] * 3}})
    assert answer.startswith("Grouping helps here.")
    assert ("ExtraTreesRegressor(n_estimators=200, min_samples_leaf=3).fit(X, Y)" in answer) == is_named


def test_a_grouping_that_met_no_rival_of_its_size_says_so(advised):
    assert "same size was not tried" in advised({("som", 2): 6 - NOISE, **NAIVE})[1]


@pytest.mark.parametrize(
    ("errors", "headline", "remedy"),
    [
        (10.5 - NOISE, "One model is as good here.", ""),
        (9.87 + NOISE, "One model is as good here.", ""),  # a sure gain, and a trifle
        ([8, 10.2, 9.9], UNTOLD, "more seeds should settle it"),
        ([2, 9, 8.5], UNTOLD, "more seeds should settle it"),
        ([5, 5], UNTOLD, "needs 3 seeds"),
        ([None, None, None, 5], UNTOLD, "share no seed"),
    ],
)
def test_otherwise_it_is_one_model(advised, errors, headline, remedy):
    choice, answer = advised({("som", 2): errors, ("random", 2): 5 + NOISE, **NAIVE})
    assert choice == "mtl"
    assert answer.startswith(headline)
    assert remedy in answer


def test_a_lead_that_rests_on_a_few_rows_is_not_settled_by_seeds(advised):
    uneven = [np.r_[-4.0, np.zeros(49)] + 0.08] * 10
    choice, answer = advised(
        {("som", 2): [9.5] * 10, ("mtl", 1): [10] * 10}, {("som", 2): {"by_block": uneven}}
    )
    assert choice == "mtl"
    assert answer.startswith(UNTOLD)
    assert "more validation rows" in answer


def test_the_interval_adds_the_variances_of_seeds_and_rows(study):
    rows, seeds = np.random.default_rng(0).normal(0, 0.2, 50), np.linspace(8.8, 9.2, 30)
    rows -= rows.mean()
    comparison = study({("som", 2): seeds, ("mtl", 1): [10] * 30}, {("som", 2): {"by_block": [rows] * 30}})
    gain, error = (
        gain_over(*comparison.entries),
        np.hypot(90 * rows.std(ddof=1) / 50**0.5, 10 * seeds.std(ddof=1) / 30**0.5),
    )
    assert (gain.estimate, gain.high - gain.estimate) == pytest.approx((10, 2.01 * error), rel=0.005)
    assert comparison.summary.loc[0, ["held_out_gain_low", "held_out_gain_high"]].tolist() == [
        gain.low,
        gain.high,
    ]


def test_the_rows_that_chose_do_not_judge(advised):
    choice, answer = advised({("som", 2): 6 - NOISE, **NAIVE}, {("som", 2): {"held_out_error": 10 - NOISE}})
    assert choice == "mtl"
    assert answer.startswith("One model is as good here. Two grouped models (som) gain 0.0%")


def test_the_best_of_many_groupings_needs_more_evidence(study, tmp_path):
    errors = {("som", 2): [9.0, 9.2, 9.4], ("mtl", 1): [10] * 3}
    assert study(errors).verdict.advice.contest.is_won
    many = study(errors | {(f"loser{number}", 2): 11 + NOISE for number in range(4)})
    assert "may lead by luck" in many.sentences["Answer"]
    assert many.verdict.advice.choice.label == "mtl"


@pytest.mark.parametrize(
    ("wide", "expected", "cheaper"),
    [
        (7, "wide at the cost of K = 2", False),
        (9.87, "wide at the cost of K = 2", True),
        (9.95, "mtl", False),
    ],
)
def test_one_model_is_the_wide_one_only_if_that_pays(advised, wide, expected, cheaper):
    choice, answer = advised({("som", 2): wide + 0.5 - NOISE, ("wide", 2): wide + NOISE, **NAIVE})
    assert choice == expected
    assert answer.endswith(", or run7 (2M FLOPs per example, 41k parameters), which is as good.") == cheaper


def test_a_costlier_baseline_is_no_rival_but_is_named(advised):
    choice, answer = advised({("som", 2): 8 - NOISE, ("ensemble", 3): 4 + NOISE, **NAIVE})
    assert choice == "som at K = 2"
    assert "If you can afford more, ensemble at the cost of K = 3 gains 50.0% (95% interval" in answer


@pytest.mark.parametrize(("rival", "size"), [("wide", 2), ("embedding", 1)])
def test_tasks_with_their_own_examples_have_the_same_rivals(study, rival, size):
    comparison = study(
        {(rival, size): 7 + NOISE, ("som", 2): 8 - NOISE, **NAIVE}, data={"own_examples": True}
    )
    assert comparison.verdict.advice.choice.label == rival
    assert comparison.entries[0].naive.label == "mtl"


@pytest.mark.parametrize(("at_three", "expected"), [(5.9 + NOISE, 2), (4 + NOISE, 3)])
def test_more_models_must_earn_their_place(advised, at_three, expected):
    assert advised({("som", 2): 6 - 4 * NOISE, ("som", 3): at_three, **NAIVE})[0] == f"som at K = {expected}"


@pytest.mark.parametrize(("val", "test", "expected"), [(6, 12, "som at K = 2"), (12, 6, "mtl")])
def test_test_data_has_no_say(advised, val, test, expected):
    choice, answer = advised({("som", 2): test - NOISE, **NAIVE}, {("som", 2): {"val_error": val - NOISE}})
    assert choice == expected
    assert ("Test data does not confirm" in answer) == (val < test)


def test_without_labels_to_judge_by_no_grouping_is_advised(advised):
    def change(results):
        for task in results["tasks"].values():
            task["val"]["count"] = 5

    choice, answer = advised({("som", 2): 6 - NOISE, **NAIVE}, change=change)
    assert choice == "mtl"
    assert "every task needs more validation rows" in answer


@pytest.mark.parametrize("kind", ["regression", "per_pixel"])
def test_tasks_with_small_losses_count_as_much_as_any(advised, kind):
    errors = {
        ("som", 2): [[33, 1, 1, 1]] * 3,
        ("tag", 2): [[24, 2, 2, 2]] * 3,
        ("mtl", 1): [[30, 2, 2, 2]] * 3,
    }
    choice, answer = advised(errors, **{kind: ["a"]})
    assert choice == "som at K = 2"
    assert "gain 35.0%" in answer


def test_a_task_that_cannot_be_judged_does_not_sway_the_relative_loss(advised):
    def change(results):
        results["tasks"]["b"]["val"]["minority_count"] = 0

    errors = {("som", 2): [[5, 1, 5, 5]] * 3, ("mtl", 1): [[10, 0.01, 10, 10]] * 3}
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


def test_one_run_without_held_out_losses_makes_the_verdict_optimistic(advised):
    options = {("som", 2): {"held_out_error": 10 - NOISE, "released": [True, False, False]}}
    choice, answer = advised({("som", 2): 6 - NOISE, **NAIVE}, options)
    assert choice == "som at K = 2"
    assert answer.startswith(
        "Grouping helps here, but this verdict is optimistic. Two grouped models (som) gain 40.0%"
    )
    assert "repeat the study in a new --out" in answer


def test_the_released_attributes_of_the_advice_remain(study):
    advice = study({("som", 2): 6 - NOISE, **NAIVE}).verdict.advice
    contest = advice.contest
    assert list(contest.gains) == pytest.approx([40.4, 39.6, 40])
    assert (contest.luck, contest.is_within_luck, contest.is_tested, contest.outcome) == (
        0,
        False,
        True,
        "clear",
    )
    assert contest.p == contest.p_holm < 0.001
    assert advice.costlier is None


def test_damaged_held_out_losses_are_named(study, tmp_path):
    study(NAIVE)
    (tmp_path / "run1/held_out.safetensors").write_bytes(b"cut short")
    with pytest.raises(InputError, match=r"run1.held_out\.safetensors is damaged"):
        Comparison.load(tmp_path)
