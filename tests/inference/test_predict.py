import io
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mtg
from mtg.cli import main
from mtg.data.request import Request
from mtg.errors import InputError

FEATURES = ["x1", "x2", "zone"]


@pytest.fixture
def saved(frame):
    frame[FEATURES].to_csv("new.csv")
    return "new.csv"


def test_a_frame_gives_what_its_file_gives_and_keeps_its_index(table_run, frame, saved):
    shuffled = frame.iloc[[5, 3, 3, 9], ::-1]
    before = shuffled.copy()
    predicted = table_run.predict(shuffled, batch_size=3)
    expected = table_run.predict(saved).set_axis(frame.index).loc[shuffled.index]
    pd.testing.assert_frame_equal(predicted, expected, atol=1e-5)
    pd.testing.assert_frame_equal(shuffled, before)
    assert table_run.predict(frame.head(0)).columns.equals(predicted.columns)
    with pytest.raises(InputError, match=r"DataFrame lacks the column 'x2'.* It has: x1, zone, split"):
        table_run.predict(frame.drop(columns="x2"))


def test_the_positive_class_is_said(table_run, saved, cli):
    assert "drug is P(active), pet is P(кошка)" in cli("predict", table_run.folder, saved)[2]
    assert table_run.predict(saved).attrs["positive"] == {"drug": "active", "pet": "кошка"}


def test_kept_columns_stay_as_they_were_written(table_run, cli):
    Path("new.csv").write_text("id,note,x1,x2,zone,score\n007,NA,510.50,1,NA,3\n1e3,,490,,EU,4\n")
    status, out, _ = cli("predict", table_run.folder, "new.csv", "--keep", "id,note,x1,zone,score")
    assert status == 0
    header, first, second = out.splitlines()
    assert header.startswith("input,id,note,x1,zone,input:score,drug,")
    assert (first[:30], second[:24]) == ("new.csv:2,007,NA,510.50,NA,3,0", "new.csv:3,1e3,,490,EU,4,")
    kept, plain = table_run.predict("new.csv", keep=["id", "x*", "zone"]), table_run.predict("new.csv")
    assert (kept["id"].tolist(), kept["x1"].tolist()) == (["007", "1e3"], [510.5, 490])
    pd.testing.assert_frame_equal(kept[plain.columns], plain)
    assert "Did you mean 'note'" in cli("predict", table_run.folder, "new.csv", "--keep", "notes")[2]


def test_probabilities_and_kept_columns_of_a_frame(table_run, frame):
    predicted = table_run.predict(frame, keep="zone", probabilities=True)
    pd.testing.assert_series_equal(predicted["zone"], frame["zone"])
    classes = predicted.filter(like="grade:")
    np.testing.assert_allclose(classes.sum(axis=1), 1, atol=1e-5)
    assert (classes.idxmax(axis=1) == "grade:" + predicted["grade"]).all()


def test_only_formulas_are_escaped_and_that_can_be_turned_off(table_run, frame, cli):
    frame.to_csv("new.csv")

    def grades(*options):
        _, out, said = cli("predict", table_run.folder, "new.csv", "--keep", "grade", *options)
        return set(pd.read_csv(io.StringIO(out))["input:grade"]), "escape_formulas" in said

    assert grades() == ({"-", "++", "'=A1"}, True)
    assert grades("--escape_formulas", "false") == ({"-", "++", "=A1"}, False)


def test_the_output_is_utf8_on_any_terminal(table_run, frame, monkeypatch):
    frame.to_csv("new.csv", encoding="cp1251")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    assert main(["predict", str(table_run.folder), "new.csv", "--keep", "pet", "--encoding", "cp1251"]) == 0
    assert "кошка" in sys.stdout.buffer.getvalue().decode()


def test_out_writes_a_new_file_whole(table_run, frame, saved, cli):
    printed = cli("predict", table_run.folder, saved)[1]
    assert cli("predict", table_run.folder, saved, "--out", "a/p.csv")[:2] == (0, "")
    assert Path("a/p.csv").read_text() == printed
    predicted = table_run.predict(frame, out="p.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet("p.parquet"), predicted, check_dtype=False)
    table_run.predict(frame, out="p.tsv")
    assert pd.read_csv("p.tsv", sep="\t", index_col="sample").index.equals(frame.index)
    assert "never overwritten" in cli("predict", table_run.folder, saved, "--out", saved)[2]
    assert "not as p.json" in cli("predict", table_run.folder, saved, "--out", "p.json")[2]
    assert cli("predict", table_run.folder, saved, "absent.csv", "--out", "half.csv")[0] == 2
    assert not list(Path().glob("*half*"))


def test_an_empty_row_is_named(table_run, caplog):
    Path("new.csv").write_text("x1,x2,zone\n500,1,EU\n,,\n400,0,EU\n")
    assert table_run.predict("new.csv").index.tolist() == ["new.csv:2", "new.csv:4"]
    assert "empty rows are left out (1): row 3" in caplog.text


def test_a_closing_total_is_named(table_run, frame, caplog):
    totalled = frame.rename(index={"S-159": "Total"}).reset_index()
    totalled.to_csv("new.csv", index=False)
    table_run.predict("new.csv")
    assert "row 161 of column 'sample' holds 'Total'" in caplog.text
    with pytest.raises(InputError, match="is no example"):
        table_run.test("new.csv")


def test_an_array_that_is_not_encoded_gets_a_warning(table_run, frame, saved, caplog):
    (encoded,) = table_run._stored.reader(Request.of(saved, 1000)).inputs()
    for array in (encoded, encoded.numpy()[:1], np.zeros((50, 4))):
        table_run.predict(array)
    assert "DataFrame" not in caplog.text
    table_run.predict(np.column_stack([frame[["x1", "x2"]], encoded[:, 2:]]))
    assert "plainly is not. Give a DataFrame" in caplog.text
    for columns in (["x1", "x2"], FEATURES):
        with pytest.raises(InputError, match="Give a DataFrame"):
            table_run.predict(frame[columns].to_numpy())


def test_a_zip_of_images_gives_what_its_folder_gives(image_run):
    run, archive, _ = image_run
    shutil.unpack_archive(archive, "unpacked")
    zipped = run.predict(archive)
    assert zipped.index[0] == f"{archive}/scans/0.png"
    np.testing.assert_array_equal(zipped, run.predict("unpacked"))
    np.testing.assert_array_equal(zipped, run.predict(iter(sorted(Path("unpacked").rglob("*.png")))))


def test_a_run_shows_itself_briefly(table_run):
    shown = repr(table_run)
    assert len(shown.splitlines()) == 2 + len(table_run.results["tasks"]) + bool(table_run.results["unsure"])
    assert f"{table_run.results['tasks']['score']['test']['r2']:.3f}" in shown
    shutil.copytree(table_run.folder / "model", "<b>/model")
    page = mtg.Run("<b>")._repr_html_()
    assert "<td>grade</td>" in page
    assert "<b>" not in page
