"""Tables that are easily misread: skewed labels, codes, spelled classes, and new rows that training never saw."""

from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch

import mtg
from mtg.data import Table
from mtg.errors import InputError
from tests.conftest import CASES

IC50 = pd.read_csv(CASES / "skew/ic50.csv")


def table(name, targets, **settings):
    return Table(str(CASES / name), targets, **settings)


def fit(data, epochs=2, **settings):
    trainer = {"max_epochs": epochs, "enable_progress_bar": False}
    return mtg.fit(
        "table", data=data, groups=1, tune=None, backbone={"width": 32}, trainer=trainer, **settings
    )


@pytest.fixture(scope="module")
def doses(tmp_path_factory):
    return fit(
        table("far_inputs/train.csv", "dose", task_column="clinic"), out=tmp_path_factory.mktemp("run")
    )


@pytest.fixture
def pumps():
    flows = np.random.default_rng(0).uniform(100, 1000, (120, 2))
    return pd.DataFrame(flows, columns=["flow", "head"]).assign(station=["007", "012"] * 60)


@pytest.mark.parametrize("task_column", [None, "station"])
@pytest.mark.parametrize(
    ("column", "value", "warning"),
    [
        ("flow", -999, "would decide its loss: -999 in"),
        ("flow", 50_000, "would decide its loss: 50000 in"),
        ("head", 9999, "In column 'head', 9999 lies far"),
        ("flow", 999, None),
        ("head", 50_000, None),
    ],
)
def test_a_code_for_missing_is_warned_of(column, value, warning, task_column, pumps, warned):
    pumps.loc[:5, column] = value
    Table(pumps, "flow", task_column=task_column, missing=[str(value)]).load()
    assert not warned()
    Table(pumps, "flow", task_column=task_column).load()
    assert warning in warned() if warning else not warned()


def test_new_rows_with_gaps_that_training_lacked_are_warned_of(pumps, warned, caplog):
    run = fit(Table(pumps.assign(heat=[np.nan, 1.5, 2.5] * 40), "flow"), epochs=1)
    for rows, columns in [
        (pumps.assign(heat=[np.nan, 1.5] * 60), None),
        (pumps.head(2).assign(heat=np.nan, head=[200, None], station=[None, "007"]), "head, station"),
        (pumps.assign(heat=np.nan), "heat"),
    ]:
        caplog.clear()
        run.predict(rows)
        assert warned().endswith(f"Fill in the columns: {columns}") if columns else not warned()


def test_a_task_that_has_lost_its_zeros_is_no_new_one(pumps):
    run, numbered = fit(Table(pumps, "flow", task_column="station"), epochs=1), pumps.astype({"station": int})
    for use in (run.predict, run.test, run.add_tasks):
        with pytest.raises(InputError, match=r"'7' differs from the run's '007'.*dtype=\{'station': str\}"):
            use(numbered)


def test_skewed_labels_are_warned_of(warned):
    Table(IC50, "ic50_nM", task_column="assay").load()
    assert "'ic50_nM' span orders of magnitude" in warned()
    assert "--data.log_targets" in warned()


@pytest.mark.parametrize(("long", "setting"), [(True, "ic50_nM"), (False, True)])
@pytest.mark.slow
def test_the_logarithm_is_learned_and_answers_are_in_the_users_units(long, setting, warned):
    frame = IC50 if long else IC50[IC50["assay"] == IC50["assay"][0]]
    data = Table(frame, "ic50_nM", task_column="assay" if long else None, log_targets=setting, batch_size=16)
    run = fit(data, 30, metrics=["torchmetrics.MeanAbsoluteError"])
    answers, truth = run.predict(frame)["ic50_nM"], frame["ic50_nM"]
    assert (np.abs(np.log2(answers / truth)) < 1).mean() > 0.6
    assert "magnitude" not in warned()

    name, scores = next(iter(run.test(frame)["tasks"].items()))
    errors = (answers - truth)[frame["assay"] == name] if long else answers - truth
    assert scores["test"]["rmse"] == pytest.approx((errors**2).mean() ** 0.5, rel=1e-3)
    assert scores["test"]["mean_absolute_error"] == pytest.approx(errors.abs().mean(), rel=1e-3)

    inputs = [torch.from_numpy(data.examples.inputs[np.arange(5)])]
    inputs += [torch.from_numpy(data.examples.labels.task[:5])] if long else []
    session = onnxruntime.InferenceSession(run.export("model.onnx", "onnx"))
    exported = session.run(
        None, {at.name: one.numpy() for at, one in zip(session.get_inputs(), inputs, strict=True)}
    )
    np.testing.assert_allclose(exported[0].ravel(), answers[:5], rtol=1e-3)


def test_a_label_without_a_logarithm_is_named():
    with pytest.raises(InputError, match=r"row 0 of column 'ic50_nM' holds '0', which has no logarithm"):
        Table(
            IC50.assign(ic50_nM=IC50["ic50_nM"].where(IC50.index > 0, 0)), "ic50_nM", log_targets=True
        ).load()


def test_inputs_far_outside_training_are_named(doses, warned):
    doses.predict(CASES / "far_inputs/train.csv")
    assert not warned()
    doses.predict(CASES / "far_inputs/new.csv")
    assert "'age' (trained on" in warned()
    assert "'weight" in warned()
    assert " in row " in warned()


def test_lists_of_numbers_are_warned_of(warned):
    table("number_tags/emotions.tsv", "emotions").load()
    assert "--data.tags" in warned()
    assert [task.kind for task in table("number_tags/emotions.tsv", "emotions", tags="emotions").tasks] == [
        "binary"
    ] * 6


def test_decimal_commas_and_quantities_get_no_warning(warned):
    random = np.random.default_rng(0)
    columns = {"year": random.integers(1990, 2020, 400), "price": 5000 * random.integers(2, 19, 400)}
    frame = pd.DataFrame(
        columns | {"y": random.uniform(0, 9, 400).round(1), "z": random.integers(2, 11, 400) / 2}
    )
    frame.to_csv("t.csv", sep=";", decimal=",", index=False, float_format="%g")
    Table("t.csv", "y,z").load()
    assert not warned()


@pytest.mark.parametrize("name", ["item_nbr", "thing"])
def test_codes_that_are_read_as_numbers_are_warned_of(name, warned):
    frame = pd.read_csv(CASES / "codes/item_nbr.csv").rename(columns={"item_nbr": name})
    Table(frame, "sales", task_column="store").load()
    assert f"'{name}' is read as a quantity" in warned()
    assert "--data.categorical" in warned()


def test_a_declared_class_keeps_its_spelling():
    path = CASES / "codes/sections.csv"
    run = fit(Table(str(path), "section", kinds={"section": "multiclass"}))
    assert run.model.tasks[0].classes == ("2.1", "2.10", "3.5", "3.50")
    right = run.predict(path)["section"].to_numpy() == pd.read_csv(path, dtype=str)["section"].to_numpy()
    assert run.test(path)["tasks"]["section"]["test"]["accuracy"] == pytest.approx(right.mean())
    assert Table(str(path), "section", kinds={"section": "multiclass"}, rules=2).tasks[0].classes == (
        "2.1",
        "3.5",
    )
    declared = pd.read_csv(path, dtype={"section": str}).astype({"section": "category"})
    assert len(Table(declared, "section").tasks[0].classes) == 4
    assert (
        len(Table(str(path), "pages", categorical="section").examples.preprocessor.features[1]["categories"])
        == 4
    )


def test_free_text_is_not_sent_to_categories():
    with pytest.raises(InputError, match=r"holds free text.*--config text --data\.text text") as refusal:
        table("text/reviews.csv", "liked,delivery").load()
    assert "categorical" not in str(refusal.value)


def test_a_task_of_zeros_and_ones_among_counts_is_a_regression():
    frame = pd.read_csv(CASES / "count_kind/units.csv")
    run = fit(Table(frame, "units", task_column="item"))
    assert {task["kind"] for task in run.test(CASES / "count_kind/units_next.csv")["tasks"].values()} == {
        "regression"
    }
    decimals = frame.assign(units=frame["units"].where(frame["units"] < 2, frame["units"] + 0.5))
    for data in (
        Table(decimals, "units", task_column="item"),
        Table(frame, "units", task_column="item", rules=2),
    ):
        assert "binary" in {task.kind for task in data.tasks}


def test_rows_of_a_new_task_can_be_skipped(doses, cli):
    path = CASES / "one_new_row/new_task.csv"
    frame = pd.read_csv(path)
    is_new = ~frame["clinic"].isin([task.name for task in doses.model.tasks])
    for command in ("predict", "test"):
        status, _, error = cli(command, doses.folder, path)
        assert status
        assert f"{is_new.idxmax() + 2}. To go on without such rows, add --unknown skip" in error
        status, _, error = cli(command, doses.folder, path, "--unknown", "skip")
        assert not status
        assert "Skipped rows whose task training did not have (1)" in error
    answers = doses.predict(frame, unknown="skip")
    assert answers["dose"].isna().equals(is_new)
    pd.testing.assert_frame_equal(answers[~is_new], doses.predict(frame[~is_new]), rtol=1e-5)
    assert doses.test(frame, unknown="skip")["test"] == pytest.approx(doses.test(frame[~is_new])["test"])


def test_a_new_class_can_count_as_an_error(warned):
    run, path = (
        fit(table("one_new_row/trees.csv", "kind,y", categorical="zip"), 10),
        CASES / "one_new_row/new_class.csv",
    )
    with pytest.raises(InputError, match="--unknown skip"):
        run.test(path)
    scores = run.test(path, unknown="skip")["tasks"]["kind"]["test"]
    assert (scores["count"], scores["unknown_labels"]) == (40, 1)
    right = run.predict(path)["kind"].to_numpy() == pd.read_csv(path)["kind"].to_numpy()
    assert scores["accuracy"] == pytest.approx(right.mean())
    assert "count as errors" in warned()


def test_a_header_may_differ_by_case(doses):
    frame = pd.read_csv(CASES / "far_inputs/train.csv")
    frame.rename(columns=str.upper).to_csv("upper.csv", index=False)
    assert (
        Table("upper.csv", "dose", task_column="clinic").fingerprint
        == Table(frame, "dose", task_column="clinic").fingerprint
    )
    for upper in (Path("upper.csv"), frame.rename(columns=str.upper)):
        np.testing.assert_array_equal(doses.predict(upper)["dose"], doses.predict(frame)["dose"])
        assert doses.test(upper) == doses.test(frame)
    with pytest.raises(InputError, match="lacks the column 'age'"):
        doses.predict(frame.rename(columns={"age": "AGE"}).assign(Age=1))
