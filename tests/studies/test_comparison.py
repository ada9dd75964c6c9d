import numpy as np
import pytest
from scipy.stats import ttest_rel

from mtg import Comparison
from mtg.errors import InputError
from tests.studies.synthetic import write_run, write_study

TASKS = ["a", "b", "c", "d"]
OURS, RIVAL, NAIVE = [5.0, 5.2, 5.1], [6.0, 6.5, 6.2], [9.0, 10.0, 11.0]


def summary_of(folder, errors, **shared):
    return Comparison.load(write_study(folder, TASKS, errors, **shared)).summary.set_index(
        ["method", "groups"]
    )


def test_the_summary_has_means_spreads_gains_and_tests(tmp_path):
    summary = summary_of(tmp_path, {("som", 2): RIVAL, ("stch-set", 2): OURS, ("mtl", 1): NAIVE})
    ours, rival, naive = summary.loc["stch-set", 2], summary.loc["som", 2], summary.loc["mtl", 1]
    assert ours[
        ["seeds", "total_error", "total_error_std", "gain", "parameters", "seconds"]
    ].tolist() == pytest.approx([3, 20.4, 0.4, 49, 82_000, 49])
    assert naive["gain"] == pytest.approx(0)
    assert np.isnan(ours["p_total_error"])
    assert (rival["against"], naive["against_groups"]) == ("stch-set", 2)
    assert rival["p_total_error"] == pytest.approx(ttest_rel(RIVAL, OURS).pvalue)
    assert rival["p_total_error_holm"] == pytest.approx(2 * rival["p_total_error"])


def test_gain_is_the_mean_over_tasks_and_skips_those_without_error(tmp_path):
    summary = summary_of(tmp_path, {("som", 2): [[1, 20, 5, 1]], ("mtl", 1): [[2, 20, 4, 0]]})
    assert summary.loc[("som", 2), "gain"] == pytest.approx((50 + 0 - 25) / 3)


def test_runs_are_paired_by_seed_not_by_position(tmp_path):
    summary = summary_of(tmp_path, {("som", 2): [None, *OURS], ("tag", 2): [99, *RIVAL]})
    assert summary.loc[("tag", 2), "against"] == "som"
    assert summary.loc[("tag", 2), "p_total_error"] == pytest.approx(ttest_rel(RIVAL, OURS).pvalue)


def test_each_task_has_its_accuracy(tmp_path):
    comparison = Comparison.load(write_study(tmp_path, TASKS, {("som", 2): [[1, 2, 3, 4], [3, 4, 5, 6]]}))
    assert comparison.tasks["task"].tolist() == TASKS
    assert comparison.tasks["accuracy"].tolist() == pytest.approx([0.98, 0.97, 0.96, 0.95])
    assert comparison.tasks["gain"].isna().all()


def test_failed_pending_and_damaged_runs_lose_nothing_else(tmp_path):
    write_study(tmp_path, TASKS, {("som", 2): [5, None, None, 5]})
    (tmp_path / "run1").mkdir()
    (tmp_path / "run1" / "error.txt").write_text("Traceback:\n  ...\nThe loss of 'a' is NaN\n")
    (tmp_path / "run3" / "results.json").write_text("{")
    comparison = Comparison.load(tmp_path)
    assert comparison.runs["seed"].tolist() == [0]
    assert "2 failed, 1 pending. run1: The loss of 'a' is NaN." in comparison.sentences["Incomplete"]


def test_runs_of_other_tasks_are_refused(tmp_path):
    write_study(tmp_path, TASKS, {("som", 2): [5, 5]})
    write_run(tmp_path / "run1", ["a", "x"], 2)
    with pytest.raises(InputError, match="run1 has other tasks"):
        Comparison.load(tmp_path)


def test_runs_on_other_data_are_refused(tmp_path):
    data = [{"fingerprint": {"inputs": "1", "labels": labels}} for labels in "aab"]
    write_study(tmp_path, TASKS, {("som", 2): [5] * 3}, {("som", 2): {"data": data}})
    with pytest.raises(InputError, match=r"the labels of run2 differ from those of run0, run1\. Remove"):
        Comparison.load(tmp_path)
    write_run(tmp_path / "run2", TASKS, 2, seed=2, released=True)  # it has no fingerprint to differ
    assert len(Comparison.load(tmp_path).runs) == 3


def test_loss_gain_the_worst_task_and_delta_m(tmp_path):
    errors = {("som", 2): [[10, 2, 30, 5]], ("mtl", 1): [[20, 4, 20, 5]], ("stl", 4): [[20, 1, 20, 10]]}
    row = summary_of(tmp_path, errors, regression=["b"], per_pixel=["c"]).loc["som", 2]
    assert row["loss_gain"] == pytest.approx((50 + 50 - 50 + 0) / 4)
    assert row["worst_loss_ratio"] == pytest.approx(2)
    accuracy_a, rmse_b, miou_c, pixels_c, accuracy_d = 90 / 80, 6 / 3, 40 / 60, 70 / 80, 95 / 90
    changes = [1 - accuracy_a, rmse_b - 1, 1 - miou_c, 1 - pixels_c, 1 - accuracy_d]
    assert row["delta_m"] == pytest.approx(100 * np.mean(changes))
    assert row[["mean_error", "total_error", "flops"]].tolist() == pytest.approx([7.5, 15, 4e6])


def test_a_new_kinds_metrics_are_columns(tmp_path):
    tasks = Comparison.load(write_study(tmp_path, TASKS, {("som", 2): [4, 6]}, per_pixel=["c"])).tasks
    assert tasks.set_index("task")["miou"].dropna().to_dict() == {"c": pytest.approx(0.9)}


def test_a_released_study_has_the_same_numbers(tmp_path):
    errors = {("som", 2): OURS, ("random", 2): RIVAL, ("mtl", 1): NAIVE, ("stl", 4): RIVAL}
    old, new = (
        Comparison.load(
            write_study(tmp_path / str(released), TASKS, errors, regression=["a"], released=released)
        )
        for released in (True, False)
    )
    newer = ["flops", "held_out_gain", "held_out_gain_low", "held_out_gain_high"]
    assert old.summary.drop(columns=newer).equals(new.summary.drop(columns=newer))
    assert old.verdict.advice.run.folder.name == new.verdict.advice.run.folder.name
    assert (old.verdict.is_optimistic, new.verdict.is_optimistic) == (True, False)


def test_its_displays_are_short_and_keep_names_as_text(tmp_path):
    comparison = Comparison.load(write_study(tmp_path, TASKS, {("<i>", 2): OURS, ("mtl", 1): [*NAIVE, None]}))
    assert repr(comparison) == (
        f"<Comparison of 6 runs, 1 unfinished in {str(tmp_path)!r}. Grouping helps here.>"
    )
    assert len(repr([comparison.entries, comparison.verdict, comparison.verdict.advice])) < 1500
    html = comparison._repr_html_()
    assert "<td>&lt;i&gt;</td><td>2</td><td>5.10 ± 0.10</td>" in html
    assert "<i>" not in html
