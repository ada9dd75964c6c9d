"""What a data scientist with a DataFrame types first."""

import logging
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient

import mtg
from mtg.config import Config
from mtg.config.tables import with_table
from mtg.data import Dense, Images, Table, Text

QUICK = {"trainer": {"max_epochs": 1}, "tune": None}


@pytest.fixture
def frame():
    values = np.random.default_rng(0).normal(size=(120, 4))
    return pd.DataFrame(values, columns=["x", "z", "a", "b"]).assign(unit="mg")


@pytest.fixture
def _without_pages(monkeypatch):
    monkeypatch.setattr("mtg.api.write_report", lambda folder: None)


@pytest.mark.usefixtures("_without_pages")
def test_a_frame_with_two_targets_trains_and_resumes_as_its_file_does(frame):
    frame.to_csv("table.csv", index=False)
    run = mtg.fit(frame, targets=frame.columns[2:4], out="run", **QUICK)
    assert (run.results["groups"], "members: 4" in Path("run/config.yaml").read_text()) == (2, True)
    assert "mtg.compare(...)" in mtg.write_report("run").read_text()
    for _ in ("new", "finished"):
        again = mtg.fit("table.csv", targets=["a", "b"], out="again", resume=True, **QUICK)
        assert again.results["test"] == pytest.approx(run.results["test"])
    Path("again/results.json").unlink()
    assert mtg.fit(
        "table", data={"path": "table.csv", "targets": ["a", "b"]}, out="again", resume=True, **QUICK
    )
    with pytest.raises(mtg.InputError, match="3 models are more than the 2 tasks"):
        mtg.fit(frame, targets=["a", "b"], groups=3)


@pytest.mark.usefixtures("_without_pages")
def test_columns_may_be_numbers(frame):
    assert list(
        mtg.fit(frame.set_axis(range(5), axis=1), targets=0, ignore=[4], **QUICK).results["tasks"]
    ) == ["0"]


@pytest.mark.parametrize(
    ("columns", "targets", "tasks"),
    [
        (pd.MultiIndex.from_product([["in", "out"], ["a", "b"]]), [("out", "b")], ["out/b"]),
        (list("xzab"), set("zba"), ["a", "b", "z"]),
    ],
)
def test_targets_may_be_tuples_or_a_set(columns, targets, tasks, frame):
    data = with_table(frame.iloc[:, :4].set_axis(columns, axis=1), {"targets": targets})[1]["data"]
    assert [task.name for task in data.tasks] == tasks


@pytest.mark.parametrize("setting", ["task_column", "time_column", "group_column", "targets"])
def test_a_column_in_the_index_gets_its_fix(setting, frame):
    with pytest.raises(mtg.InputError, match=r"'z' is in the DataFrame's index.*reset_index"):
        mtg.fit(frame.set_index(["unit", "z"]), **{"targets": "a", setting: "z"})


@pytest.mark.parametrize(
    ("index", "settings", "warns"),
    [
        (pd.date_range("2024-01-01", periods=120, tz="UTC"), {}, True),
        (pd.MultiIndex.from_product([["north", "south"], pd.period_range("2020-01", periods=60)]), {}, True),
        (pd.date_range("2024-01-01", periods=120), {"time_column": "z"}, False),
        (pd.RangeIndex(120, name="id"), {}, False),
    ],
)
def test_dates_in_the_index_warn_of_a_random_split(index, settings, warns, frame, warned):
    assert Table(frame.set_axis(index), "a", **settings).tasks
    assert ("dates in the index" in warned()) == warns


@pytest.mark.usefixtures("_without_pages")
def test_rows_that_are_no_frame_get_their_fix(frame):
    run, row = mtg.fit(frame, targets=["a", "b"], **QUICK), frame.iloc[0]
    for rows in (row, row.to_dict(), [row.to_dict()], [[0.5, 1.5]], {"x": np.ones(2), "z": np.ones(2)}):
        with pytest.raises(mtg.InputError, match=r"pd.DataFrame\(\[row\]\)"):
            run.predict(rows)
    assert run.predict(pd.DataFrame([row])).equals(run.predict(frame.head(1)))


@pytest.mark.usefixtures("_without_pages")
def test_a_printed_run_names_its_unsure_tasks(frame):
    run = mtg.fit(frame, targets=["a", "b"], method="mtl", **QUICK)
    assert "another group" not in repr(run)
    run.results["unsure"] = ["b"]
    assert repr(run).endswith("These tasks may belong in another group: b.")


@pytest.fixture
def planned(frame, monkeypatch):
    """The labels, sizes and seeds of the study that a call would train."""

    def stop(entries, seeds, *_):
        raise StopIteration([(entry.label, entry.config["groups"]) for entry in entries], seeds)

    def plan(function, **settings):
        with pytest.raises(StopIteration) as stopped:
            function(frame, targets=["a", "b"], **settings)
        return stopped.value.args

    monkeypatch.setattr("mtg.api.run_study", stop)
    return plan


def test_a_study_takes_one_value_or_an_array_where_it_takes_a_list(planned, frame, warned):
    assert planned(mtg.compare, methods="som", groups=np.int64(2)) == ([("som", 2)], [0, 1, 2])
    entries, seeds = planned(mtg.compare, methods="som, tag", groups=np.arange(1, 3), seeds=np.arange(2))
    assert (entries, seeds) == ([("som", 1), ("som", 2), ("tag", 1), ("tag", 2)], [0, 1])
    assert all(type(seed) is int for seed in seeds)
    with pytest.raises(mtg.InputError, match=r"seeds takes a list"):
        mtg.compare(frame, targets="a", seeds=3)
    assert not warned()
    planned(mtg.compare, seed=5, method="som")
    assert all(fix in warned() for fix in ("seeds=[5]", "methods=['som']"))


@pytest.mark.parametrize("given", [[["a"], ["b"]], [[["a"], ["b"]]], mtg.Grouping([["a"], ["b"]])])
def test_a_grouping_may_be_plain_lists(given, planned, frame):
    assert planned(mtg.evaluate, groupings=given, baselines="som")[0] == [("grouping-1", 2), ("som", 2)]
    with pytest.raises(mtg.InputError, match="a list of tasks for each model"):
        mtg.evaluate(frame, targets=["a", "b"], groupings={"first": ["a"], "second": ["b"]})


@pytest.mark.usefixtures("_without_pages")
def test_a_long_frame_is_compared(frame):
    long = frame.assign(shop=["north", "south"] * 60)
    runs = mtg.compare(
        long, targets="a", task_column="shop", methods=["stch-set", "wide"], seeds=[0], **QUICK
    ).runs
    assert runs[["method", "groups"]].values.tolist() == [["stch-set", 2], ["wide", 2]]


@pytest.mark.parametrize(
    ("data", "preset"),
    [
        (Table(), "table"),
        (Text(), "text"),
        (Images(), "images"),
        (Dense(), "dense"),
        ({"path": "a.csv"}, "table"),
    ],
)
def test_the_data_picks_the_preset(data, preset):
    assert Config.resolve([], {"data": data}).settings == Config.resolve([preset], {"data": data}).settings


def test_a_backbone_keeps_the_settings_that_it_had_and_an_older_study_its_preset():
    assert Config.resolve([], {"data": Table(), "backbone": "ResidualMLP"})["optimizer"]["lr"] == 0.01
    assert mtg.api.sources_of(None, study=Path(__file__).parent / "stored/format-1/study") == ["digits"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "Name the columns to predict"),
        ({"target": "a"}, "Did you mean 'targets'"),
        ({"targets": "a", "max_epochs": 1}, "Did you mean 'trainer.max_epochs'"),
        ({"targets": pd.Series([1.0, 2.0])}, "and not their values"),
        ({"targets": "a", "data": Table()}, "given twice"),
        ({"y": "a"}, "Choose from: targets, "),
        ({"targets": "a", "task_column": ["x", "z"]}, "takes one column"),
    ],
)
def test_a_slip_beside_a_frame_gets_its_fix(settings, message, frame):
    with pytest.raises(mtg.InputError, match=message):
        mtg.fit(frame, **settings)


@pytest.mark.usefixtures("_without_pages")
def test_notes_appear_once_and_can_be_silenced(frame, monkeypatch, capsys):
    def notes(**settings):
        mtg.compare(frame, targets=["a", "b"], methods=["mtl"], seeds=[0, 1], **QUICK, **settings)
        return capsys.readouterr().err

    monkeypatch.setattr(logging.root, "handlers", [])
    said = notes()
    assert said.count("Constant, so left out (1): unit") == 1
    assert "Regression tasks (2), with 120 labels each: a, b\n" in said
    assert notes(verbose=False) == ""
    monkeypatch.setattr(logging.root, "handlers", [logging.StreamHandler()])
    assert notes().count("Constant, so left out") == 1


@pytest.mark.slow
def test_a_comparison_fits_one_screen_and_needs_no_config(frame, cli):
    frame.assign(**{f"task_{n}": frame["a"] * n for n in range(1, 15)}).to_csv("table.csv", index=False)
    quick = ["--trainer.max_epochs=1", "--tune=null", "--seeds=0", "--backbone.width=8", "--out=study"]
    status, out, notes = cli("compare", "--data.path", "table.csv", "--data.targets", "task_*", *quick)
    assert "does not use" not in notes
    assert (status, len(out.splitlines()) <= 24) == (0, True), out
    assert all(part in out for part in ("deploy", "ensemble", "Group 2", "study/report.html"))


def test_the_help_opens_with_ten_options(cli, capsys):
    with pytest.raises(SystemExit):
        cli("fit", "--help")
    opening = capsys.readouterr().out.partition("all options:")[0].splitlines()
    assert (len(opening) < 18, sum(line.startswith("  --") for line in opening)) == (True, 10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_notebook_shows_progress_notes_and_figures(frame, monkeypatch, tmp_path):
    for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "jupyter"))
    frame.to_csv("table.csv", index=False)
    cells = [
        "import mtg, pandas as pd; frame = pd.read_csv('table.csv')",
        f"study = mtg.compare(frame, targets=['a', 'b'], methods=['stch-set'], seeds=[0], **{QUICK})",
        "study",
        "mtg.Run(study.verdict.advice.run.folder)",
    ]
    notebook, drawn = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells))), []

    class Watching(NotebookClient):
        def process_message(self, message, *rest):
            if message["msg_type"] == "update_display_data":
                drawn.append(message["content"]["data"]["text/html"])
            return super().process_message(message, *rest)

    Watching(notebook, timeout=200, kernel_name="python3").execute()
    assert any(html.count("<progress") == 2 and "stch-set" in html for html in drawn)
    assert drawn[-1] == ""
    assert (
        "".join(output.get("text", "") for output in notebook.cells[1].outputs).count("Constant, so left out")
        == 1
    )
    for cell in notebook.cells[2:]:
        assert cell.outputs[-1]["data"]["text/html"].count('<img src="data:image/svg+xml')
