import json
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from PIL import Image

import mtg
from mtg.config import Config
from mtg.config.schema import method_classes
from mtg.data import Dense, MapLabels
from mtg.errors import InputError
from mtg.runs.fit import fit
from tests.dense import reference
from tests.dense.scenes import COUNT, HEIGHT, MAPS, WIDTH, settings


def train(out, scenes, *layers):
    fit(Config.resolve([settings(scenes), *layers], {}), Path(out), False, finish=lambda folder: None)
    return mtg.Run(out)


@pytest.fixture(scope="module")
def run(scenes, tmp_path_factory):
    longer = {"trainer": {"max_epochs": 12}, "backbone": {"width": 8}}
    return train(tmp_path_factory.mktemp("dense") / "run", scenes, longer)


@pytest.fixture(scope="module")
def held_out(scenes, tmp_path_factory):
    """The test split as a folder of its own."""
    folder = shutil.copytree(scenes, tmp_path_factory.mktemp("new") / "test")
    for path in folder.glob("*/scene*"):
        if int(path.stem[-2:]) < COUNT - 9:
            path.unlink()
    return folder


def test_the_default_learns_every_kind_of_map(run):
    test = {name: task["test"] for name, task in run.results["tasks"].items()}
    assert [scores["count"] for scores in test.values()] == [9, 8, 9, 9, 9]
    assert test["parts"]["pixel_accuracy"] > 0.7
    assert test["parts"]["miou"] > test["parts"]["constant_miou"] > 0
    assert test["normal"]["mean_angle"] < 15
    assert max(test["depth"]["loss"], test["flow"]["loss"]) < 0.5  # a constant has about 0.8


@pytest.mark.parametrize("method", sorted(set(method_classes()) - {"stch-set", "embedding", "forest"}))
def test_every_method_trains(method, scenes):
    maps = {
        "data": {"maps": {"normal": None, "flow": None}, "size": 13},
        "trainer": {"limit_train_batches": 2},
    }
    arguments = {"groups": [["parts"], ["depth", "odd"]]} if method == "fixed" else {}
    results = train("run", scenes, maps, {"method": method, "method_args": arguments}).results
    assert list(results["tasks"]) == ["parts", "depth", "odd"]
    assert all(0 < task["test"]["loss"] < 5 for task in results["tasks"].values())


def test_the_test_command_repeats_the_runs_own_results(run, held_out, cli):
    status, out, _ = cli("test", run.folder, held_out, "--labels", held_out / "splits.csv", "--json")
    assert status == 0
    for name, task in json.loads(out)["tasks"].items():
        assert task["test"] == pytest.approx(run.results["tasks"][name]["test"], rel=1e-4)


def test_a_task_without_a_folder_is_not_scored_and_arrays_are(run, own_scenes, caplog):
    examples, rows = Dense(str(own_scenes), MAPS).examples, np.arange(COUNT)
    of_arrays = run.test(examples.inputs[rows], MapLabels([own[rows] for own in examples.labels.values]), 7)
    shutil.rmtree(own_scenes / "flow")
    tasks = run.test(own_scenes)["tasks"]
    assert [task["test"]["count"] for task in tasks.values()] == [30, 24, 30, 0, 0]
    assert "not scored and not in the totals: flow, odd" in caplog.text
    assert of_arrays["tasks"]["depth"]["test"] == pytest.approx(tasks["depth"]["test"], rel=1e-5)


def test_predicted_files_score_as_the_run_did(run, held_out, cli):
    assert cli("predict", run.folder, held_out, "--out", "maps")[0] == 0
    table = pd.read_csv("maps/predictions.csv")
    assert list(table) == ["input", *MAPS, "odd"]
    assert table["parts"][0] == "parts/scene21.png"

    def read(root, names):
        paths = [Path(root, name) for name in names]
        return np.stack(
            [np.load(p) if p.suffix == ".npy" else np.asarray(Image.open(p), float) for p in paths]
        )

    with_depth = table["depth"].drop(4)
    expected = {
        "parts": reference.segmentation(read("maps", table["parts"]) - 1, read(held_out, table["parts"]) - 1),
        "normal": reference.normals(read("maps", table["normal"]), read(held_out, table["normal"])),
        "depth": reference.depth(
            read("maps", with_depth), read(held_out, with_depth.str[:-3] + "png") / 1000
        ),
    }
    for task, metrics in expected.items():
        scores = run.results["tasks"][task]["test"]
        assert {name: scores[name] for name in metrics} == pytest.approx(metrics, abs=6e-4)


def test_maps_have_their_images_size_and_a_name_each(run, scenes):
    image = Image.open(scenes / "image/scene00.png")
    Path("new/below").mkdir(parents=True)
    image.resize((50, 40)).save("new/a.png")
    image.save("new/a.jpg")
    np.save("new/below/a.npy", np.asarray(image) / 255)
    table = run.predict("new", out="maps")
    assert table["flow"].tolist() == ["flow/a.jpg.npy", "flow/a.png.npy", "flow/below/a.npy"]
    assert np.load("maps/flow/a.png.npy").shape == (40, 50, 2)
    assert np.asarray(Image.open("maps/parts/a.png.png")).shape == (40, 50)
    in_memory = run.predict(np.asarray(image)[None])["depth"][0]
    assert in_memory.shape == (HEIGHT, WIDTH)
    np.testing.assert_allclose(np.load("maps/depth/below/a.npy"), in_memory, rtol=1e-5)


def test_predict_overwrites_nothing_and_leaves_nothing_after_a_fault(run, own_scenes, cli):
    assert "--out DIR" in cli("predict", run.folder, own_scenes)[2]
    assert "never overwritten" in cli("predict", run.folder, own_scenes, "--out", own_scenes)[2]
    (own_scenes / "image/scene20.png").write_text("not an image")
    with pytest.raises(InputError, match=r"scene20\.png cannot be read"):
        run.predict(own_scenes, 4, out="maps")
    assert [path.name for path in Path().iterdir()] == ["scenes"]


@pytest.mark.parametrize("format", ["pt2", "onnx"])
def test_exports_answer_as_the_model_does(run, format):
    path, images = run.export(f"model.{format}", format), torch.rand(3, 3, HEIGHT, WIDTH)
    if format == "pt2":
        answers = torch.export.load(path).module()(images)
    else:
        answers = map(torch.tensor, onnxruntime.InferenceSession(path).run(None, {"input": images.numpy()}))
    torch.testing.assert_close(tuple(answers), run.model(images), atol=1e-4, rtol=1e-4)


def test_samples_show_true_and_predicted_maps_in_the_same_colours(run, scenes):
    assert len(list((run.folder / "samples").iterdir())) == 3 * (1 + 2 * len(MAPS))
    image, true, predicted = (
        np.asarray(Image.open(run.folder / f"samples/0-{n}.png")) for n in ("image", "0-true", "0-predicted")
    )
    np.testing.assert_array_equal(image, Image.open(scenes / "image/scene22.png"))
    known = true.any(axis=-1)
    np.testing.assert_array_equal(known, np.asarray(Image.open(scenes / "parts/scene22.png")) > 0)
    assert 0.5 < (true == predicted).all(axis=-1)[known].mean() < 1


def test_the_preset_takes_settings_as_people_write_them_and_resumes(scenes, cli):
    Path("rooms.yaml").write_text(
        f"""
data:
  root: {scenes}
  size: [9, 13]
  maps:
    parts: {{kind: segmentation, classes: {{1: sky, 2: wall, 3: floor}}, ignore: 0}}
    depth: {{kind: depth, scale: 1e-3}}
    flow: {{kind: pixel_regression, channels: 2, ignore: .nan}}
backbone: {{width: 2, levels: 2}}
trainer: {{max_epochs: 1}}
"""
    )
    command = ["fit", "--config", "dense", "--config", "rooms.yaml", "--out", "run"]
    assert cli(*command)[0] == 0
    assert cli(*command, "--resume")[0] == 0
    parts, depth, *_ = mtg.Run("run").model.tasks
    assert parts.classes == ("sky", "wall", "floor")
    assert 1 < depth.mean < 6
