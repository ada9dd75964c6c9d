import io
import json
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch

import mtg
from mtg.data import Digits
from tests.tiny import train

# Among the names are the ONNX input's, a formula, and one that the exporter gives to an inner value.
TARGETS = ["input", "=1+1", "linear"]
GROUPS = {"groups": [["input", "linear"], [], ["=1+1"]]}


@pytest.fixture(scope="module")
def moved(tmp_path_factory):
    """A run whose folder has moved and whose training data is gone, and its test rows."""
    folder, random = tmp_path_factory.mktemp("deploy"), np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(400, 3)), columns=list("abc"))
    table["town"], table["split"] = (
        random.choice(["Ulm", "Aix"], 400),
        ["train", "train", "val", "test"] * 100,
    )
    table["input"] = np.where(table["a"] > 0, "yes", "no")
    table["=1+1"] = np.array(["@low", "mid", "top"])[np.digitize(table["b"], [-0.5, 0.5])]
    table["linear"] = 1e7 + table["c"] + (table["town"] == "Ulm")
    table.loc[::7, "c"] = np.nan
    table.to_csv(folder / "table.csv", index=False)
    data = {"class_path": "Table", "path": folder / "table.csv", "targets": TARGETS, "split_column": "split"}
    train(folder / "run", data=data, method="fixed", method_args=GROUPS)
    (folder / "table.csv").unlink()
    test = table[table["split"] == "test"]
    test[["town", "c", "b", "a"]].to_csv(folder / "new.csv", index=False)
    return mtg.Run(shutil.move(folder / "run", folder / "moved")), folder / "new.csv", test


def test_predict_reproduces_the_reported_figures(moved, cli):
    run, inputs, test = moved
    status, out, _ = cli("predict", run.folder, inputs, "--batch_size", 7)
    assert status == 0
    assert out.startswith("input,input,'=1+1,linear\n")
    _, probability, classes, values = pd.read_csv(io.StringIO(out)).to_numpy().T
    reported = {name: task["test"] for name, task in run.results["tasks"].items()}
    assert np.mean((probability > 0.5) == (test["input"] == "yes")) == reported["input"]["accuracy"]
    assert np.mean(classes == test["=1+1"].replace("@low", "'@low")) == reported["=1+1"]["accuracy"]
    assert np.mean((values - test["linear"]) ** 2) ** 0.5 == pytest.approx(
        reported["linear"]["rmse"], rel=1e-4
    )


def test_only_serving_models_and_heads_are_kept(moved):
    assert [head.out_features for head in moved[0].model.heads] == [2, 3]


def answers_of(path, inputs):
    if path.suffix == ".pt2":
        return [answer.detach().numpy() for answer in torch.export.load(path).module()(inputs)]
    session = onnxruntime.InferenceSession(path)
    return session.run(None, {session.get_inputs()[0].name: inputs.numpy()})


@pytest.mark.parametrize("format", ["onnx", "pt2"])
def test_exports_agree_at_any_batch_size(format, moved, cli):
    run, path = moved[0], Path(f"model.{format}")
    assert cli("export", run.folder, "--format", format, "--out", path)[0] == 0
    width = json.loads((run.folder / "model/model.json").read_text())["input"]["shape"]
    for size in (1, 9):
        inputs = torch.randn(size, *width)
        for answer, expected in zip(answers_of(path, inputs), run.model(inputs), strict=True):
            np.testing.assert_allclose(answer, expected.detach(), atol=1e-4, rtol=0)
    if format == "onnx":
        session = onnxruntime.InferenceSession(path)
        assert [output.name for output in session.get_outputs()] == TARGETS
        assert json.loads(session.get_modelmeta().custom_metadata_map["mtg"])["format"] == 1
    assert "never overwritten" in cli("export", run.folder, "--format", format, "--out", path)[2]


def test_an_image_model_predicts_and_exports():
    sizes = {"train": 256, "val": 32, "test": 32}
    run = mtg.fit(data=sizes, stem="ConvStem", trainer={"max_epochs": 1})
    images = Digits(**sizes).examples.inputs[:5]
    np.save("new.npy", images)
    predicted = run.predict("new.npy")
    assert np.array_equal(predicted, run.predict(images))
    for name in ("model.onnx", "model.pt2"):
        inputs = torch.tensor(images).permute(0, 3, 1, 2).contiguous() / 255
        answers = answers_of(mtg.export(run.folder, name, name[6:]), inputs)
        np.testing.assert_allclose(np.stack(answers, axis=1), predicted, atol=1e-4)


def test_faults_get_a_message(moved, cli):
    run, inputs, test = moved
    test[["a", "b", "c"]].to_csv("short.csv", index=False)
    assert "town" in cli("predict", run.folder, "short.csv")[2]
    assert "Give the folder of a finished run" in cli("predict", "nowhere", inputs)[2]
    assert "Did you mean 'onnx'" in cli("export", run.folder, "--format", "onx", "--out", "x")[2]
    shutil.copytree(run.folder, "copy")
    Path("copy/model/weights.safetensors").write_bytes(b"broken")
    assert "is damaged" in cli("predict", "copy", inputs)[2]
