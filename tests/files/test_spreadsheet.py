import pandas as pd
import pytest

from mtg.files.spreadsheet import as_text, to_csv


@pytest.mark.parametrize("cell", ["=1+1", "+A1", "-1+2", "@SUM(A1)", "\tx", " =1"])
def test_a_formula_becomes_text(cell):
    assert as_text(cell) == f"'{cell}"


def test_headers_and_classes_are_guarded_and_numbers_are_not():
    frame = pd.DataFrame({"=a": [-1.5, None], "b": pd.Categorical(["=x", "-3"]), "c": ["a\r=1", None]})
    assert to_csv(frame) == "'=a,b,c\n-1.5,'=x,\"a\n=1\"\n,-3,\n"
    assert to_csv(frame.tail(1), header=False) == ",-3,\n"
    assert frame["b"][0] == "=x"


@pytest.mark.parametrize("cell", ["-", "++", "+/-", "=", "-5%"])
def test_signs_with_nothing_to_compute_stay(cell):
    assert as_text(cell) == cell
