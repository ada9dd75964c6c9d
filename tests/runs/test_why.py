"""A run says why its tasks are grouped, and ranks other groupings without training them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mtg
from mtg.config import Config
from mtg.errors import InputError
from mtg.grouping.affinities import Affinities, landmarks
from mtg.runs.fit import fit
from mtg.studies.stored import StoredRun
from tests.tiny import train

RIGHT = [["a1", "a2"], ["b1", "b2"]]
WRONG = [["a1", "b1"], ["a2", "b2"]]
QUICK = {"groups": 2, "tune": None, "forest": False, "backbone": {"members": 1, "width": 8, "dropout": 0.0}}


def trained(folder, labels_of):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(1200, 4)), columns=["air", "wind", "soil", "dust"])
    table.insert(0, "crop", random.choice(["rye", "oats", "corn"], len(table)))
    labels = labels_of(table, random)
    table.assign(**labels).to_csv(folder / "table.csv", index=False)
    data = {"path": str(folder / "table.csv"), "targets": list(labels)}
    return fit(Config.resolve(["table", QUICK], {"data": data}), folder / "run", False, mtg.write_report)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    def labels(table, _):
        first, second = np.sin(2 * table.air) * table.wind, np.sin(2 * table.soil) + (table.crop == "rye")
        return {"a1": first, "b1": second, "a2": first + table.air / 3, "b2": -second + table.soil / 3}

    return trained(tmp_path_factory.mktemp("why"), labels)


def test_the_affinities_are_a_frame_by_task(folder):
    affinity = mtg.Run(folder).affinity
    assert list(affinity.index) == list(affinity.columns) == ["a1", "b1", "a2", "b2"]
    assert affinity.loc["a1", "a2"] > 3 * affinity.loc["a1", "b1"]
    np.testing.assert_allclose(affinity, affinity.T, atol=1e-6)


def test_each_group_names_the_columns_that_it_reads(folder, cli):
    run = StoredRun.load(folder)
    by_task = {run.grouping.groups[group][0]: list(columns) for group, columns in run.leading_columns.items()}
    assert {task: set(columns[:2]) for task, columns in by_task.items()} == {
        "a1": {"air", "wind"},
        "b1": {"soil", "crop"},
    }
    assert " reads " in cli("report", folder)[1]
    assert 'id="affinity"' in (folder / "report.html").read_text(encoding="utf-8")


def test_images_get_saliency_maps():
    run = mtg.fit(data={"train": 512, "val": 64, "test": 64}, trainer={"max_epochs": 2}, method="som")
    page = (run.folder / "report.html").read_text(encoding="utf-8")
    assert page.count('alt="What group') == 3 * 3
    assert "This run of som has no affinities" in page


def test_the_right_grouping_ranks_first_and_the_command_trains_the_leaders(folder, cli, warned):
    run = mtg.Run(folder)
    assert run.score(RIGHT) > 0.3 > 0 > run.score(mtg.Grouping(WRONG))
    assert run.score([["a1", "a2", "b1", "b2"]]) == pytest.approx(0)
    assert "hardly differ" not in warned()
    for name, groups in {"wrong": WRONG, "right one": RIGHT}.items():
        Path(f"{name}.yaml").write_text(json.dumps(groups))
    status, out, _ = cli("score", folder, "--grouping", "wrong.yaml,right one.yaml")
    assert status == 0
    assert "right one is estimated to be the best" in out
    assert f"mtg evaluate --config {folder}/config.yaml --grouping 'right one.yaml,wrong.yaml'" in out


def test_where_groupings_hardly_differ_it_says_so(tmp_path, cli, warned):
    folder = trained(
        tmp_path,
        lambda table, random: {
            name: table.air + random.normal(size=len(table)) for name in RIGHT[0] + RIGHT[1]
        },
    )
    assert "will hardly differ" in cli("score", folder, "--grouping", folder)[1]
    mtg.Run(folder).score(RIGHT)
    assert "will hardly differ" in warned()


def test_what_cannot_be_scored_is_named(folder, cli):
    Path("typo.yaml").write_text("[[a1, a2], [b1, b3]]")
    status, _, error = cli("score", folder, "--grouping", "typo.yaml")
    assert (status, "typo.yaml: Unknown task in the grouping: 'b3'." in error) == (2, True)
    with pytest.raises(InputError, match="takes one grouping"):
        mtg.Run(folder).score([RIGHT, WRONG])
    train("one", method="mtl")
    with pytest.raises(InputError, match="This run of mtl has no affinities"):
        mtg.Run("one").score(RIGHT)


def test_many_tasks_make_a_small_file_that_scores_as_the_whole_matrix_does():
    groups = np.arange(600) % 5
    factors = np.eye(5)[groups] + 0.2 * np.random.default_rng(0).random((600, 5))
    Affinities.of(factors @ factors[landmarks(600)].T).save(Path("affinity"))
    assert Path("affinity").stat().st_size < 600 * 70 * 4
    affinities = Affinities.load(Path("affinity"))
    matrix = affinities.matrix() - np.eye(600)
    matrix /= np.outer(matrix.sum(axis=0), matrix.sum(axis=0))
    within = matrix[groups[:, None] == groups].sum() / matrix.sum()
    assert affinities.score(groups) == pytest.approx(
        within - 119 / 599, abs=3e-3
    )  # the matrix is clipped at 1
