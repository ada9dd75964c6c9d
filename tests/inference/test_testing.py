"""`mtg test`. On a run's own test rows it must give the run's own results."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mtg
from examples.tox21 import HashedSmiles
from mtg.data import Table
from mtg.data.request import Request
from mtg.errors import InputError
from tests.tiny import Mixed, train


def assert_is_stored(results, run):
    assert results["test"] == pytest.approx(run.results["test"], rel=1e-4)
    assert results["tasks"].keys() == run.results["tasks"].keys()
    for name, task in run.results["tasks"].items():
        assert {key: results["tasks"][name]["test"][key] for key in task["test"]} == pytest.approx(
            task["test"], rel=1e-4
        )
        assert results["tasks"][name]["group"] == task["group"]


@pytest.fixture
def rows(frame):
    return frame[frame["split"] == "test"]


def test_a_file_and_a_frame_are_read_as_training_read_them(table_run, rows, cli):
    rows.to_csv("rows.csv", sep=";")
    status, out, _ = cli("test", table_run.folder, "rows.csv", "--json", "--batch_size", 7)
    assert status == 0
    assert_is_stored(json.loads(out), table_run)
    assert_is_stored(table_run.test(rows), table_run)
    assert (
        f"Mean loss: {table_run.results['test']['mean_loss']:.4g}"
        in cli("test", table_run.folder, "rows.csv")[1]
    )


def test_labels_apart_go_by_index_or_in_order(table_run, rows):
    features, labels = rows.iloc[:, :3], rows.iloc[:, 3:]
    assert_is_stored(table_run.test(features, labels[::-1]), table_run)
    labels.to_csv("labels.csv")
    assert_is_stored(table_run.test(features, "labels.csv"), table_run)
    with pytest.raises(InputError, match="39 inputs and 40 rows"):
        table_run.test(features[1:], "labels.csv")
    with pytest.raises(InputError, match="differ in their index"):
        table_run.test(features, labels.reset_index())


def test_rows_of_one_class_keep_the_positive_class(table_run, rows):
    active = rows[rows["drug"] == "active"]
    loss = table_run.test(active)["tasks"]["drug"]["test"]["loss"]
    assert loss == pytest.approx(-np.log(table_run.predict(active)["drug"]).mean(), rel=1e-4)


def test_what_training_never_saw_is_named(table_run, rows, caplog):
    with pytest.raises(InputError, match="lacks the target column 'pet', 'tags'"):
        table_run.test(rows.drop(columns=["pet", "tags"]))
    with pytest.raises(InputError, match=r"(?s)row S-3 of column 'pet' holds 'fox'.*'grade' holds '\+'"):
        table_run.test(rows.assign(pet="fox", grade="+"))
    results = table_run.test(rows.assign(tags="a|new", score=np.nan))
    assert "tags of 'tags', so they are not scored: 'new'" in caplog.text
    assert "not in the totals: score" in caplog.text
    assert results["tasks"]["score"]["test"]["count"] == 0


def test_images_are_matched_by_name(image_run, cli, caplog):
    run, archive, labels = image_run
    rows = labels[labels["split"] == "test"][::-1]
    rows.to_csv("labels.csv", index=False)
    assert_is_stored(json.loads(cli("test", run.folder, archive, "--labels", "labels.csv", "--json")[1]), run)
    assert_is_stored(run.test(archive, rows.set_index("file")), run)
    assert "--labels" in cli("test", run.folder, archive)[2]
    run.test(archive, rows.assign(bright=[1, -1, None, 1] * 2))
    assert "-1 is read as no in 'bright'" in caplog.text
    with pytest.raises(InputError, match="holds '-1', which stands beside 0"):
        run.test(archive, rows.assign(bright=[1, 0, -1, 0] * 2))


def test_a_run_of_the_first_release():
    stored = Path(__file__).parents[1] / "stored/format-1"
    test = Table(str(stored / "table.csv"), "ripe,grade,weight", stratify=False).examples.splits["test"]
    run = mtg.Run(stored / "run")
    assert_is_stored(run.test(pd.read_csv(stored / "table.csv").iloc[test]), run)


def test_arrays():
    train("run", trainer={"max_epochs": 1})
    run, examples = mtg.Run("run"), Mixed().examples
    inputs, labels = (values[examples.splits["test"]] for values in (examples.inputs, examples.targets))
    assert_is_stored(run.test(inputs, labels), run)
    with pytest.raises(InputError, match=r"shape \(n, 4\), found \(53, 2\)"):
        run.test(inputs, labels[:, :2])


def test_a_users_preprocessor_takes_frames_and_keeps_columns():
    smiles = HashedSmiles(16, 2)
    frame = pd.DataFrame({"id": ["07", "08", "09"], "smiles": ["CCO", "CN", "C=O"]}, index=[9, 4, 6])
    frame.to_csv("new.csv", index=False)
    for source in (frame, "new.csv"):
        kept, inputs = zip(*smiles.reader_for(Request.of(source, 2, keep="id")).batches(), strict=True)
        assert pd.concat(kept)["id"].tolist() == ["07", "08", "09"]
        np.testing.assert_array_equal(np.concatenate(inputs), smiles.encode(frame))
