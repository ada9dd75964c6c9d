"""Containers, headers, ARFF's grammar, legacy encodings and workbooks that were never computed."""

import bz2
import io
import lzma
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from mtg.errors import InputError
from mtg.files.frames import ReadOptions
from mtg.files.rules import ReadingRules
from mtg.files.tables import read_table, texts

ROWS = [[f"p{row}.png", row % 3 + 0.5, ["cat", "dog"][row % 2]] for row in range(12)]
NAMES = ["file", "size", "pet"]
ARFF = "@relation r\n@attribute size real % in cm\n@attribute pet {cat,NA,'50% dog',10%} % kinds\n@data\n"


def text(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def read(content, **options):
    Path("t").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table("t", ReadOptions(**options))


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


CLEAN = text([NAMES, *ROWS])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        zipped(**{"data/t.csv": CLEAN, "__MACOSX/._t.csv": "x", "README.md": "x"}),
        bz2.compress(CLEAN.encode()),
        lzma.compress(CLEAN.encode()),
        text([NAMES, *ROWS], " "),
        text([NAMES, *ROWS], "   ").replace("\n", " \n"),
    ],
    ids=["clean", "zip", "bzip2", "xz", "spaces", "aligned"],
)
def test_other_forms_give_the_clean_table_quietly(content, caplog):
    with caplog.at_level("INFO", "mtg"):
        table = read(content)
    assert (table.columns.tolist(), table.to_numpy().tolist(), caplog.text) == (NAMES, ROWS, "")


def test_other_archives_are_refused_by_name():
    with pytest.raises(InputError, match=r"zip file of 2 files \(a.csv, b.csv\)"):
        read(zipped(**{"a.csv": CLEAN, "b.csv": CLEAN}))
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("t.csv"))
    with pytest.raises(InputError, match="is a tar archive"):
        read(buffer.getvalue())


@pytest.mark.parametrize("separator", ["\t", " ", ","])
def test_a_header_that_is_one_short_stands_over_row_names(separator):
    table = read(text([NAMES, *([number, *row] for number, row in enumerate(ROWS))], separator))
    assert table.columns.tolist() == ["(row names)", *NAMES]
    assert table[NAMES].to_numpy().tolist() == ROWS
    words = read(text([["pet", "hat"], *([row[0], row[2], "no"] for row in ROWS)], separator))
    assert words["pet"].tolist() == [row[2] for row in ROWS]


@pytest.mark.parametrize("columns", [[0, 1, 2], [1, 2], [1, 1], [2, 2], [0, 2]])
def test_a_file_without_a_header_keeps_its_first_row(columns, caplog):
    rows = [[row[column] for column in columns] for row in ROWS]
    assert read(text(rows)).to_numpy().tolist() == rows
    assert "has no header row" in caplog.text


@pytest.mark.parametrize(
    "names", [["0", "1", "2"], ["id", "2019", "2021"], ["id", "1", "2"], ["id", "x", "1"]]
)
def test_numbers_can_be_names(names):
    assert (
        read(text([names, *([f"s{row}", row % 3, row % 2] for row in range(12))])).columns.tolist() == names
    )


def test_words_in_one_column_are_not_parted():
    assert read("colour\nlight brown\ndark red\nlight red\n").shape == (3, 1)
    assert read("hair colour\nlight brown\ndark red\n", expected=["hair colour"]).shape == (2, 1)


def test_empty_rows_within_the_table_are_named(caplog):
    assert len(read("a,b\n1,2\n,\n\n3,4\n,\n")) == 2
    assert "empty rows are left out (1): row 3." in caplog.text


def test_arff_comments_weights_and_declared_classes(caplog):
    table = read(ARFF + "1,cat % it's checked\n2,NA,{2}\n3\t'50% dog'\n4,10%\n{0 5, 1 NA}, {0.5}\n6,?%none\n")
    assert table["size"].tolist() == [1, 2, 3, 4, 5, 6]
    assert texts(table["pet"]).fillna("").tolist() == ["cat", "NA", "50% dog", "10%", "NA", ""]
    assert "rows with a weight (2)" in caplog.text
    with pytest.raises(
        InputError, match="row 6 of column 'pet' holds 'cow', which is not among its declared"
    ):
        read(ARFF + "1,cat\n2,cow\n")
    rules = ReadingRules.of(legacy=True, version=2)
    assert read(ARFF + "1,cow\n2,NA\n", rules=rules)["pet"].isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1251", "кошка"), ("cp1250", "Łódź"), ("shift_jis", "ねこ"), ("gbk", "兔子")]
)
def test_a_legacy_encoding_is_given_or_asked_for(encoding, word, caplog):
    content = f"size,pet\n1,{word}\n"
    for saved in (encoding, "utf-8", "utf-16"):
        assert read(content.encode(saved), encoding=encoding)["pet"].tolist() == [word]
    assert not caplog.text
    try:
        read(content.encode(encoding))
        said = caplog.text
    except InputError as error:
        said = str(error)
    assert "--data.encoding" in said


def test_an_unknown_encoding_is_refused():
    with pytest.raises(InputError, match="Unknown encoding 'base64'"):
        ReadOptions("base64")


def test_formulas_without_a_result_are_named(caplog):
    book = openpyxl.Workbook()
    for row in [["a", "none", "ratio"], [1, 0, "=A2/2"], [2, 0, "=A3/2"]]:
        book.active.append(row)
    book.save("t.xlsx")
    read_table("t.xlsx")
    assert (
        "formulas with no stored result, which read as empty or 0, in the column 'ratio' (from C2)."
        in caplog.text
    )


def test_the_words_for_missing_can_be_set():
    table = read("a,b\n-999,NA\n2,-\n,x\n", missing=["-999", "-"])
    np.testing.assert_array_equal(table["a"], [np.nan, 2, np.nan])
    assert table["b"].fillna("").tolist() == ["NA", "", "x"]
    assert table.attrs["missing"] == {"a": {"-999"}, "b": {"-"}}


def test_a_frame_is_read_as_its_file_is():
    frame = pd.DataFrame(
        {
            "count": pd.array([1, None, 3], "Int64"),
            "on": [True, False, True],
            "mixed": [1.5, "2", None],
            7: [" a", pd.NA, "b"],
            "day": pd.to_datetime(["2024-03-01 10:00", None, "2024-03-02 11:00"]),
            "id": [2**53 + 1, 5, 6],
        },
        index=["x", "x", "y"],
    )
    table = read_table(frame)
    assert table.index.equals(frame.index)
    pd.testing.assert_frame_equal(
        table.reset_index(drop=True), read(frame.to_csv(index=False)).reset_index(drop=True)
    )
