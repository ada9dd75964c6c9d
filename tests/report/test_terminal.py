import copy
import io
import json
import re
import sys

import pytest
from rich.cells import cell_len

from mtg import Comparison
from mtg.report import print_report, write_report
from tests.studies.synthetic import CELEBA9, HOSTILE, write_run, write_study


@pytest.fixture
def printed(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.delenv("FORCE_COLOR", raising=False)

    def print_folder(folder):
        print_report(folder)
        return capsys.readouterr().out

    return print_folder


def words(text):
    return " ".join(text.split())


@pytest.mark.parametrize("name", ["run", "hostile", "thousand", "study", "hostile study"])
def test_piped_output_is_plain_short_and_80_columns_wide(folders, printed, name):
    text = printed(folders[name])
    assert not set(text) & {"\x1b", "…"}
    assert len(text.splitlines()) < 120
    assert max(cell_len(line) for line in text.splitlines() if not line.startswith("  mtg ")) <= 80


def test_a_run_shows_its_groups_tasks_and_the_published_results(folders, printed):
    text = words(printed(folders["run"]))
    assert "Group 0 5_o_Clock_Shadow, Brown_Hair, No_Beard" in text
    assert "5_o_Clock_Shadow 0 98.00 85.00 0.680 – 0.0500" in text
    assert (
        text.index("same cost is untested") < text.index("mean test error is 8.00%") < text.index("Group 0")
    )
    assert "total test error is 72.00, against 171.00 for the majority class" in text
    assert (
        text.index("Total test error 72.00")
        < text.index("DMTG 3 53.67 5.96 +4.64")
        < text.index("not comparable")
    )


@pytest.mark.parametrize(
    ("method", "groups", "options"),
    [
        ("stch-set", 3, "--groups 3"),
        ("mtl", 1, "--groups 2"),
        ("wide", 4, "--groups 4"),
        ("som", 3, "--methods som,mtl,random,stl,ensemble --groups 3"),
    ],
)
def test_a_run_ends_with_the_study_that_would_judge_it(tmp_path, printed, method, groups, options):
    write_run(tmp_path, CELEBA9, groups, method=method, epochs=0)
    assert f"mtg compare --config {tmp_path}/config.yaml {options} --seeds" in words(printed(tmp_path))


@pytest.mark.parametrize(
    ("data", "released", "caveat"),
    [
        ({"comparable": True}, False, "The data, the backbone and the recipe are the published ones"),
        ({"differences": ["the backbone", "3 epochs"]}, False, "What differs: the backbone; 3 epochs."),
        ({"comparable": True}, True, "the hardware differs, and the recipe may"),
        ({"comparable": False}, True, "not comparable"),
    ],
)
def test_the_caveat_says_what_differs_from_the_published_runs(tmp_path, printed, data, released, caveat):
    write_run(tmp_path, CELEBA9, data={"benchmark": "celeba9"} | data, released=released, epochs=0)
    text = words(printed(tmp_path))
    assert caveat in text
    assert ("not comparable" in text) != data.get("comparable", False)


def test_a_study_opens_with_the_advice(folders, printed):
    assert words(printed(folders["study"])).startswith(Comparison.load(folders["study"]).sentences["Answer"])


def test_rare_tasks_are_not_misjudged(tmp_path, printed):
    def change(results):
        for name, auroc in (("ranked", 0.9), ("guessed", 0.5), ("rare", 0.5)):
            results["tasks"][name]["test"] |= {"accuracy": 0.97, "majority_accuracy": 0.97, "auroc": auroc}
            results["tasks"][name]["margin"]["loss"] = 1.0
        results["tasks"]["rare"]["val"]["minority_count"] = 1

    write_run(tmp_path, ["ranked", "guessed", "rare"], change=change, epochs=0)
    text = words(printed(tmp_path))
    assert "No better than a constant On test data: guessed." in text
    assert "--threshold f1 or balanced: ranked." in text
    assert "clear for 2 of 3 tasks" in text
    assert re.search("1 task cannot be judged.*: rare", text)


def test_a_blank_mask_is_no_better_than_a_constant_even_on_few_images(tmp_path, printed):
    def change(results):
        for name, miou in (("blank", 0.48), ("learned", 0.6)):
            results["tasks"][name]["test"] |= {"miou": miou, "constant_miou": 0.48, "pixel_accuracy": 0.96}
            results["tasks"][name]["val"]["count"] = 4

    write_run(tmp_path, ["blank", "learned"], 2, per_pixel=["blank", "learned"], change=change, epochs=0)
    assert "No better than a constant On test data: blank." in words(printed(tmp_path))


def test_names_stay_text_and_an_unused_model_is_named(folders, printed):
    text = printed(folders["hostile"])
    assert all(name in text for name in [*HOSTILE[:-1], r"\x1b[31m:smile:"])
    assert "No task is served by model 3" in words(text)
    assert "Published" not in text


def test_long_names_wrap_and_cost_no_number(tmp_path, printed):
    write_study(
        tmp_path, ["x" * 200, "b"], {("y" * 90, 2): [5, 6, 8], ("mtl", 1): [7, 9, 8], ("stl", 2): [9, 9, 9]}
    )
    text = printed(tmp_path)
    assert "2 6.33 ± 1.53 0.1583 3 4M 82k" in words(text)
    assert ") +20.83 +20.83 0.70 -2.93" in words(text)
    assert all(f" {accuracy} " in words(text) for accuracy in ("93.67", "92.00", "91.00"))
    assert max(map(len, text.splitlines())) <= 80


def test_an_ascii_terminal_does_not_crash(folders, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    print_report(folders["hostile study"])
    assert rb"\u5e74\u9f62" in sys.stdout.buffer.getvalue()


def test_the_contracts_smallest_results_file_will_do(tmp_path, printed):
    task = {"kind": "binary", "group": 0, "val": {}, "test": {"count": 3, "loss": 0.2, "accuracy": 0.9}}
    results = {
        "format": 1,
        "method": "som",
        "groups": 1,
        "seed": 0,
        "samples": {"train": 9},
        "tasks": {"a": task},
    }
    results |= {"loss_matrix": {"val": [[0.2]]}, "test": {"total_error": 10.0}}
    (tmp_path / "results.json").write_text(json.dumps(results))
    assert "a 0 90.00 – – – 0.2000" in words(printed(tmp_path))


def test_a_task_without_labels_is_undefined_not_zero(tmp_path, printed):
    write_run(tmp_path, ["a", "b"], 2, error=[5, float("nan")], epochs=0)
    assert "b 1 – 84.00 – 0.950 –" in words(printed(tmp_path))
    assert not re.search(r"\bnan\b", write_report(tmp_path).read_text(encoding="utf-8"))


def test_a_users_metric_is_a_further_column_and_hides_none(tmp_path, printed):
    def change(results):
        results["metrics"] = copy.deepcopy(results["metrics"])
        columns = results["metrics"]["binary"]["columns"]
        columns["weighted"] = columns["f1"]
        results["tasks"]["a"]["test"]["weighted"] = 0.123

    write_run(tmp_path, ["a"], 1, change=change, epochs=0)
    text = words(printed(tmp_path))
    assert "F1 AUROC F1 (weighted) Loss" in text
    assert "0.630 – 0.123 0.1750" in text
