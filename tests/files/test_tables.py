import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest

from mtg.errors import InputError
from mtg.files import frames
from mtg.files.tables import numbers, read_chunks, read_table, texts

CLEAN = "size,city,sick\n1.5,São Paulo,1\n,Köln,0\n-1200.25,,1\n"
ARFF = (
    "% a note\n@RELATION r\n@attribute size real\n@attribute 'city' string\n@attribute sick{0, 1}\n\n@data\n"
)
SAVED = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": "size;city;sick\n1,5;São Paulo;1\n;Köln;0\n-1.200,25;;1\n",
    "quoted commas": 'size,city,sick\n"1,5",São Paulo,1\n,Köln,0\n"-1200,25",,1\n',
    "declared": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Patients, 2024\n\n" + CLEAN,
    "padded title": "Patients,,\nExported:,today,\n,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "spaces": CLEAN.replace(",", " , ").replace("\n", " \n "),
    "closing separators": CLEAN.replace("\n", ",\n"),
    "gaps": "size,city,sick\n1.5,São Paulo,1\nNA,Köln,0\n-1200.25,?,1\n",
    "typography": CLEAN.replace(" ", "\u00a0").replace("ö", "o\u0308").replace("-", "\u2212"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "arff": ARFF + "1.5, 'São Paulo', 1\n?,Köln,0\n% more\n-1200.25,?,1\n",
    "sparse arff": ARFF + "{0 1.5, 1 'São Paulo', 2 1}\n{0 ?,1 Köln}\n{0 -1200.25,1 ?,2 1}\n",
}


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "t.csv").write_bytes(text.encode())
        return read_table(tmp_path / "t.csv")

    return read


def assert_is_the_clean_table(table):
    assert table.columns.tolist() == ["size", "city", "sick"]
    np.testing.assert_array_equal(numbers(table["size"]), [1.5, np.nan, -1200.25])
    assert texts(table["city"]).fillna("gap").tolist() == ["São Paulo", "Köln", "gap"]
    assert texts(table["sick"]).tolist() == ["1", "0", "1"]


@pytest.mark.parametrize("style", SAVED)
def test_text_as_people_save_it(read, style):
    assert_is_the_clean_table(read(SAVED[style]))


def test_gzip_and_parquet(tmp_path, read):
    (tmp_path / "t.gz").write_bytes(gzip.compress(CLEAN.encode("utf-16")))
    assert_is_the_clean_table(read_table(tmp_path / "t.gz"))
    read(CLEAN).set_axis([7, 3, 9]).to_parquet(tmp_path / "t.parquet")
    assert_is_the_clean_table(read_table(tmp_path / "t.parquet"))


def test_a_workbook_with_notes_and_a_title(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in [
        ["Title"],
        [],
        ["size", "city", "sick"],
        [1.5, "São Paulo", 1],
        [None, "Köln", "0"],
        [-1200.25, None, 1],
    ]:
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    table = read_table(tmp_path / "t.xlsx")
    assert_is_the_clean_table(table)
    assert table.index.tolist() == [4, 5, 6]


def test_codes_and_long_identifiers_keep_their_digits(read):
    table = read("code,id,pair\n007,9007199254740993,1_2\n12,9007199254740992,3_4\n")
    assert table.iloc[0].tolist() == ["007", "9007199254740993", "1_2"]


def test_an_unnamed_first_column_stays(read):
    assert read(",a,b\na,1,2\nb,3,4\n").columns.tolist() == ["(column 1)", "a", "b"]


def test_arff_quotes_hold_commas_and_quotes(read):
    assert read(ARFF + "1,'it\\'s, here',0\n").iloc[0].tolist() == [1, "it's, here", 0]


def test_a_stray_word_in_a_later_chunk_is_reported_with_its_row(read, tmp_path, monkeypatch):
    monkeypatch.setattr(frames, "_CELLS_IN_A_CHUNK", 1)
    table = read("Title\n\na;b\n" + "1,125;2,5\n" * 600 + "−3,250;oops\n")
    assert [len(chunk) for chunk in read_chunks(tmp_path / "t.csv")] == [256, 256, 89]
    assert numbers(table["a"]).tolist() == [1.125] * 600 + [-3.25]
    with pytest.raises(InputError, match=r"t\.csv, row 604 of column 'b' holds 'oops'"):
        numbers(table["b"])


def test_a_doubtful_comma_is_settled_by_the_file_or_reported(read):
    assert numbers(read('a,b\n"1,234",0.5\n')["a"]) == [1234]
    assert numbers(read("a;b\n1,234;5\n")["a"]) == [1.234]
    with pytest.raises(InputError, match=r"row 2 of column 'a' .* thousands or decimals"):
        numbers(read('a,b\n"1,234",5\n')["a"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows"),
        ("a,b, a\n1,2,3\n", "more than one column named 'a'"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "row 4 has 2 cells"),
        ("a,b\n1,2\n3,4\n5,6,7\n", "row 4 has 3 cells"),
        ('a,b\n1,2\n3,"x\n5,6\n', "row 3 has a quote that is never closed"),
        ("a;b\n987;1\n1.234;0\n", "row 3 holds '1.234', where the point may mark thousands"),
        ("<!DOCTYPE html>\n<html>", "web page"),
        (ARFF + "{7 1}\n", "row 8 is not a sparse row"),
        ("PAR1 cut", "incomplete Parquet"),
        ("PK\x03\x04 cut", "not a readable xlsx or zip"),
    ],
)
def test_a_faulty_file_is_explained(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_numbers_match_pandas_to_the_last_bit(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).lognormal(0, 9, (50, 3)), columns=list("abc"))
    frame.to_csv(tmp_path / "t.csv", index=False)
    np.testing.assert_array_equal(read_table(tmp_path / "t.csv"), frame)
