import pytest

import mtg


@pytest.mark.slow
def test_the_table_preset_beats_the_constant_predictor_on_water_quality(shared):
    run = mtg.fit(
        "table", data={"path": shared / "tables/wq.arff", "targets": "[0-9]*"}, trainer={"max_epochs": 20}
    )
    scores = [task["test"]["r2"] for task in run.results["tasks"].values()]
    assert len(scores) == 14
    assert sum(scores) / 14 > 0.05


@pytest.mark.slow
def test_celeba_stands_beside_the_published_figures_with_their_caveat(shared, cli):
    quick = ["--data.size", 16, "--backbone.widths", "[8,8]", "--trainer.max_epochs", 1, "--out", "run"]
    status, out, _ = cli("fit", "--config", "celeba9-small", "--data.root", shared / "celeba", *quick)
    assert status == 0
    assert "53.67" in out
    assert "not comparable" in " ".join(out.split())
    results = mtg.Run("run").results
    majority = sum(100 * (1 - task["test"]["majority_accuracy"]) for task in results["tasks"].values())
    assert results["test"]["total_error"] < majority == pytest.approx(102.0)


@pytest.mark.slow
def test_the_default_run_finds_the_digits_grouping():
    groups = {frozenset(task.split("_")[0] for task in group) for group in mtg.fit().grouping.groups}
    assert groups == {frozenset([channel]) for channel in ("red", "green", "blue")}
