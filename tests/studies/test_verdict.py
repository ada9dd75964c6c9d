import numpy as np
import pytest

from mtg import Comparison
from mtg.grouping import Grouping
from mtg.studies.verdict import steady_pairs, typical_grouping
from tests.studies.synthetic import write_study

TASKS = ["a", "b", "c", "d"]
NOISE = np.array([0.1, -0.2, 0.0, 0.2, -0.1])
NO_BETTER = "no grouping clearly better than chance"


@pytest.fixture
def study(tmp_path):
    return lambda *arguments, **shared: Comparison.load(
        write_study(tmp_path, TASKS, *arguments, epochs=0, **shared)
    )


def test_a_grouping_that_beats_chance(study):
    comparison = study({("som", 2): 5 + NOISE, ("random", 2): 8 - NOISE, ("mtl", 1): 10 + NOISE})
    (row,) = comparison.verdict.chance.itertuples()
    assert (row.rank, row.random_runs, row.clear, row.val_difference) == (1, 5, True, pytest.approx(-12))
    assert comparison.sentences["Best grouping"].endswith(
        "gain of 50.00% against naive MTL. It clearly beats random groupings."
    )


def test_when_nothing_beats_chance_it_says_so(study):
    comparison = study({("som", 2): 8.05 + NOISE, ("random", 2): 8 - NOISE, ("mtl", 1): 10 + NOISE})
    assert comparison.verdict.chance["rank"].tolist() == [4]
    assert NO_BETTER in comparison.sentences["Best grouping"]
    assert "The baseline random at K = 2 does as well or better" in comparison.sentences["Best grouping"]
    assert "gains −0.6% (95% interval −" in comparison.sentences["Against chance"]


def test_a_lead_that_few_seeds_cannot_prove_is_not_called_a_tie(study):
    sentences = study({("som", 2): [5, 5, 5], ("random", 2): [6, 14, 7]}).sentences
    assert "leads every random grouping tried" in sentences["Best grouping"]
    assert NO_BETTER in sentences["Best grouping"]
    assert sentences["Against chance"].endswith("more seeds should settle it.")


def test_the_best_of_many_needs_more_evidence(study):
    losers = {(f"loser{number}", 2): 9 + NOISE for number in range(4)}
    comparison = study({("som", 2): 7.8 + NOISE, ("random", 2): [8] * 5, **losers})
    assert comparison.verdict.chance["p"].iloc[0] < 0.05
    assert NO_BETTER in comparison.sentences["Best grouping"]
    assert "could lead by luck" in comparison.sentences["Against chance"]


def test_validation_data_chooses_and_test_data_only_reports(study):
    errors = {("som", 2): 9 + NOISE, ("som", 3): 1 + NOISE, ("random", 2): 8 - NOISE}
    comparison = study(errors, {("som", 2): {"val_error": 5 + NOISE}, ("som", 3): {"val_error": 6 + NOISE}})
    verdict = comparison.verdict
    assert (verdict.best.groups, verdict.smallest_k, verdict.chance["rank"].iloc[0]) == (2, 2, 1)
    assert "test mean error of 9.00" in comparison.sentences["Best grouping"]
    assert "but not on test data" in comparison.sentences["Best grouping"]


@pytest.mark.parametrize("regression", [TASKS, ["a"]])
def test_with_a_regression_the_loss_judges(study, regression):
    comparison = study(
        {("som", 2): [[20, 1, 1, 1]], ("tag", 2): [[2, 2, 2, 2]], ("mtl", 1): [4]}, regression=regression
    )
    assert comparison.sentences["Best grouping"].startswith(
        "tag at K = 2 is the best grouping on validation data, "
        "with a test mean loss of 0.05000 and a gain of 50.00%"
    )


@pytest.mark.parametrize(("at_three", "expected"), [(4.95 - NOISE, 2), (3 - NOISE, 3)])
def test_the_smallest_k_that_more_models_do_not_clearly_beat(study, at_three, expected):
    errors = {("mtl", 1): 9 - NOISE, ("som", 2): 5 + NOISE, ("som", 3): at_three, ("stl", 4): 6 + NOISE}
    assert study(errors).verdict.smallest_k == expected


def test_pairs_are_counted_whatever_the_models_numbers(study):
    serving = [[0, 1, 1, 1], [0, 0, 1, 1], [1, 1, 0, 0]]
    comparison = study({("som", 2): [5] * 3, ("mine", 2): [1] * 3}, {("som", 2): {"serving": serving}})
    verdict = comparison.verdict
    assert (verdict.best.label, verdict.learned.label) == ("mine", "som")
    assert verdict.together.loc["b"].tolist() == pytest.approx([2 / 3, 1, 1 / 3, 1 / 3])
    assert typical_grouping(verdict.learned) == (Grouping([["a", "b"], ["c", "d"]]), 2)
    assert verdict.agreement == pytest.approx(1 / 3)
    assert "1 always share a model and 2 never do" in comparison.sentences["Across seeds"]


@pytest.mark.parametrize(
    ("facts", "judged"),
    [
        ({"search_seed": [7, 7, 7], "search_seconds": [9.5, 9.4, 9.6]}, "som"),
        ({"search_seed": [0, 1, 2], "search_seconds": [9.5, 9.5, 9.5]}, "hoa"),
        ({"released": [True] * 3, "search_seconds": [9.5, 9.5, 9.5]}, "som"),
        ({"released": [True] * 3, "search_seconds": [9.5, 9.4, 9.6]}, "hoa"),
    ],
)
def test_seeds_that_share_a_search_are_no_evidence_of_stability(study, facts, judged):
    errors = {("som", 2): [5] * 3, ("hoa", 2): [1] * 3}
    assert study(errors, {("hoa", 2): facts}).verdict.learned.label == judged


@pytest.mark.parametrize("released", [False, True])
def test_the_role_makes_a_baseline_and_the_label_does_not(study, released):
    methods = {("stl", 2): {"method": ["fixed"]}, ("plain", 1): {"method": ["mtl"]}}
    comparison = study({("stl", 2): [5], ("plain", 1): [10]}, methods, released=released)
    assert [entry.is_baseline for entry in comparison.entries] == [False, True]
    assert comparison.summary["gain"].tolist() == pytest.approx([50, 0])
    assert comparison.verdict.against_alone is None


def test_steady_pairs_equal_the_full_matrix(tmp_path):
    tasks, serving = list("abcdefghijklmnopqrst"), np.random.default_rng(0).integers(3, size=(2, 20))
    write_study(tmp_path, tasks, {("som", 3): [5, 5]}, {("som", 3): {"serving": serving}}, epochs=0)
    verdict = Comparison.load(tmp_path).verdict
    pairs = verdict.together.to_numpy()[np.triu_indices(20, 1)]
    assert steady_pairs(verdict.learned) == ((pairs == 1).sum(), (pairs == 0).sum())


@pytest.mark.parametrize(
    ("val", "released", "judged"),
    [
        ({"minority_count": 2}, False, False),
        ({"minority_count": 3}, False, True),
        ({"count": 9, "minority_count": 4}, False, False),
        ({"count": 10, "minority_count": 4}, False, True),
        ({"count": 200, "majority_accuracy": 0.99}, True, False),
        ({"count": 200, "majority_accuracy": 0.985}, True, True),
    ],
)
def test_a_task_with_too_few_labels_is_never_clear(study, val, released, judged):
    def change(results):
        results["tasks"]["b"]["val"] |= val
        if results["tasks"]["b"]["margin"]:
            results["tasks"]["b"]["margin"]["loss"] = 1.0

    comparison = study({("som", 2): 7 + NOISE, ("stl", 4): 5 - NOISE}, change=change, released=released)
    verdict, sentences = comparison.verdict, comparison.sentences
    assert verdict.margins.loc["b", "clear"] == judged
    assert verdict.against_alone["clear"].tolist() == [True, judged, True, True]
    assert sentences.get("Too few labels", "").startswith("1 task cannot be judged") != judged
    assert "b" not in sentences["Margins"].partition("Close calls:")[2]


def test_margins_are_averaged_over_seeds(study):
    verdict = study({("som", 3): [5] * 5, ("hoa", 3): [1]}).verdict
    stored = np.array(
        [
            [task["margin"]["loss"] for task in run.results["tasks"].values()]
            for run in verdict.entries[0].runs.values()
        ]
    )
    assert verdict.margins["margin"].tolist() == pytest.approx(stored.mean(axis=0))
    assert verdict.margins["clear"].tolist() == pytest.approx((stored > 0.004).mean(axis=0))
    assert verdict.margins["clear"].min() < 1


def test_tasks_that_do_worse_than_alone(study):
    comparison = study({("som", 2): np.array([4, 7, 5.01, 5]) + NOISE[:, None], ("stl", 4): 5 - NOISE})
    assert comparison.verdict.against_alone["difference"].tolist() == pytest.approx([-1, 2, 0.01, 0])
    assert comparison.sentences["Against training alone"].endswith(": b, c. Beyond the seeds' noise: b.")


def test_it_says_what_is_missing(study):
    sentences = study({("som", 2): [5]}).sentences
    assert "unknown without mtl" in sentences["Best grouping"]
    assert "untested" in sentences["Best grouping"]
    assert "runs of random" in sentences["Against chance"]
    assert "one seed" in sentences["Across seeds"]
    assert "runs of stl" in sentences["Against training alone"]
    assert "several K" in sentences["How many models"]


def test_two_seeds_prove_nothing(study):
    comparison = study({("som", 2): [5, 5], ("random", 2): [9, 9.001], ("stl", 4): [1, 1.001]})
    assert comparison.verdict.smallest_k is None
    for topic in ("Against chance", "Against training alone", "How many models"):
        assert "needs 3 seeds" in comparison.sentences[topic]
