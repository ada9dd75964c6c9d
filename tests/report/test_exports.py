import pandas as pd
import pytest

from mtg import Comparison
from mtg.report import print_report, write_report
from mtg.report.exports import latex, markdown
from mtg.report.table import TextTable
from tests.studies.synthetic import write_study

NAMES = TextTable.of(
    "Names", {"Task": ["[bold]$x$", "<b>|_a_b", "50%\\{&"], "Gain": ["-1.00 ± 0.10", "–", "1"]}
)


def test_comparison_csv_has_a_row_a_run(folders):
    runs = pd.read_csv(folders["study"] / "comparison.csv")
    assert len(runs) == 21
    assert {"method", "groups", "seed", "total_error", "mean_loss", "worst_loss", "seconds"} <= set(runs)


def test_published_results_are_set_apart(folders):
    summary = pd.read_csv(folders["study"] / "summary.csv")
    measured, published = summary[summary["source"] == "measured"], summary[summary["source"] != "measured"]
    assert len(measured) == 7
    assert measured["published_total_error"].isna().all()
    assert published["total_error"].isna().all()
    assert published.set_index(["method", "groups"]).loc[("DMTG", 2), "published_total_error"] == 52.97
    assert published["source"].str.contains("arXiv:2407.05082.*not comparable").all()
    for name in ("summary.md", "summary.tex"):
        ours, theirs = (folders["study"] / name).read_text(encoding="utf-8").split("Published, on all")
        assert f"{measured['total_error'].iloc[0]:.2f}" in ours
        assert "52.97" in theirs
        assert "not comparable" in theirs


@pytest.mark.parametrize(
    ("name", "column"), [("comparison", "method"), ("summary", "method"), ("tasks", "task")]
)
def test_no_cell_is_a_formula(folders, name, column):
    assert "'=1+1" in set(pd.read_csv(folders["hostile study"] / f"{name}.csv")[column])


def test_names_stay_text_in_markdown():
    assert markdown(NAMES).splitlines()[4:] == [
        r"| \[bold\]\$x\$ | -1.00 ± 0.10 |",
        r"| \<b\>\|\_a_b | – |",
        r"| 50%\\{\& | 1 |",
    ]


def test_names_stay_text_in_latex():
    assert latex(NAMES).splitlines()[7:10] == [
        r"{[}bold{]}\$x\$ & $-$1.00 $\pm$ 0.10 \\",
        r"\textless{}b\textgreater{}\textbar{}\_a\_b & -- \\",
        r"50\%\textbackslash{}\{\& & 1 \\",
    ]


@pytest.mark.parametrize(
    ("errors", "answer"),
    [
        ({("som", 2): [None]}, "No run has finished yet"),
        ({("mtl", 1): [0]}, "mtl is the only entry"),
        ({("stl", 3): [5], ("random", 2): [6]}, "stl is the best on validation data"),
        ({("mine", 2): [0, 0, 0], ("mtl", 1): [0, 0, 0]}, "The baseline mtl does as well"),
    ],
)
def test_a_thin_study_still_gets_every_report(tmp_path, capsys, errors, answer):
    page = write_report(write_study(tmp_path, ["a", "b", "c"], errors, regression=["c"]))
    print_report(tmp_path)
    assert answer in " ".join(capsys.readouterr().out.split())
    assert answer in page.read_text(encoding="utf-8")
    assert answer in (tmp_path / "summary.md").read_text(encoding="utf-8")


def test_the_summary_opens_with_the_advice(folders):
    text = (folders["study"] / "summary.md").read_text(encoding="utf-8")
    assert text.startswith(f"**{Comparison.load(folders['study']).sentences['Answer'].partition('.')[0]}.**")
    assert "| FLOPs |" in text
    assert r"$\Delta$m \%" in (folders["study"] / "summary.tex").read_text(encoding="utf-8")
