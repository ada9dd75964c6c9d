import subprocess
import sys
from xml.etree import ElementTree

import pytest

from mtg.cli import main
from tests.studies.synthetic import HOSTILE, write_run


def test_it_draws_the_page_and_saves_figures_with_names_as_text(tmp_path, capsys):
    write_run(tmp_path, HOSTILE, epochs=0)
    assert main(["report", str(tmp_path), "--figures", "svg"]) == 0
    printed = capsys.readouterr()
    assert "Total test error 56.00" in " ".join(printed.out.split())
    assert str(tmp_path / "report.html") in printed.err
    assert {path.name for path in (tmp_path / "figures").iterdir()} == {
        "loss_matrix.svg",
        "margins.svg",
        "accuracy.svg",
    }
    texts = set(ElementTree.parse(tmp_path / "figures" / "loss_matrix.svg").getroot().itertext())
    assert texts >= {"[bold]", "$x$", "=1+1", r"$\bad{$", "年齢", r"\x1b[31m:smile:"}


def test_pdf_figures_say_when_their_font_lacks_a_letter(tmp_path, capsys):
    write_run(tmp_path, ["年齢", "b"], 1, method="mtl", epochs=0)
    assert main(["report", str(tmp_path), "--figures", "pdf"]) == 0
    assert (tmp_path / "figures" / "accuracy.pdf").read_bytes().startswith(b"%PDF")
    assert "lacks some letters" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("notes.txt", "", "neither results.json nor study.json"),
        ("config.yaml", "", "has not finished"),
        ("results.json", '{"format": 1, "tas', "damaged"),
        ("results.json", '{"format": 1, "tasks": {}}', "incomplete"),
        ("results.json", '{"format": 2}', "Upgrade mtg"),
        ("study.json", '{"format": 1, "runs": [{}]}', "incomplete"),
    ],
)
def test_a_faulty_folder_gets_one_line(tmp_path, capsys, name, text, message):
    (tmp_path / name).write_text(text)
    assert main(["report", str(tmp_path)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "report.html").exists()


def test_it_loads_no_torch():
    code = "import sys, mtg.cli.report, mtg.cli.select, mtg.report.page; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
