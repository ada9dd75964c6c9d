"""examples/sounds.py adds an input from outside mtg, and gets everything that images have."""

import io
import json
import shutil
import wave
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch

import mtg
from examples.sounds import Spectra
from tests.tiny import train

DATA = {"class_path": "examples.sounds.Sounds", "root": "calls", "samples": 32}
SETTINGS = {"optimizer": {"lr": 0.05}, "trainer": {"max_epochs": 8}}


@pytest.fixture
def labels():
    """Tones in calls/<site>/<pitch>/, with a loudness each."""
    random, rows = np.random.default_rng(0), []
    for number in range(120):
        site, pitch, loudness = (
            ["reef", "bay"][number % 2],
            ["low", "high"][number // 2 % 2],
            random.uniform(1, 9),
        )
        tone = loudness * np.sin(np.arange(40) * {"low": 0.5, "high": 2}[pitch]) + random.normal(0, 0.1, 40)
        (path := Path(f"calls/{site}/{pitch}/{number}.WAV")).parent.mkdir(parents=True, exist_ok=True)
        with wave.open(str(path), "wb") as sound:
            sound.setparams((1, 2, 8000, 0, "NONE", ""))
            sound.writeframes((3000 * tone).astype("<i2").tobytes())
        rows.append({"file": path.name, "site": site, "pitch": pitch, "loudness": loudness})
    return pd.DataFrame(rows)


def exported(run, *arguments):
    """The answers of both exports, once they agree with the model's."""
    expected = run.model(*arguments)
    torch.testing.assert_close(torch.export.load(run.export("m.pt2", "pt2")).module()(*arguments), expected)
    session = onnxruntime.InferenceSession(run.export("m.onnx", "onnx"))
    assert (
        json.loads(session.get_modelmeta().custom_metadata_map["mtg"])["preprocessor"]["fields"]["samples"]
        == 32
    )
    return session.run(
        None, {one.name: part.numpy() for one, part in zip(session.get_inputs(), arguments, strict=True)}
    )


def spectra(names):
    ((_, inputs),) = Spectra(32).batches(list(map(Path, names)), 1000)
    return inputs.float()


def test_with_shared_examples(labels, cli):
    labels.drop(columns="site").to_csv("labels.csv", index=False)
    train("run", SETTINGS, data=DATA | {"labels": "labels.csv"})
    run, predicted = (
        mtg.Run("run"),
        pd.read_csv(io.StringIO(cli("predict", "run", "calls")[1]), index_col="input"),
    )
    assert ((predicted["pitch"] > 0.5) == predicted.index.str.contains("/low/")).all()
    archive = shutil.make_archive("calls", "zip", "calls")
    tasks = json.loads(cli("test", "run", archive, "--labels", "labels.csv", "--json")[1])["tasks"]
    assert (tasks["pitch"]["test"]["count"], tasks["pitch"]["test"]["accuracy"]) == (120, 1)
    assert tasks["loudness"]["test"]["r2"] > 0.8
    np.testing.assert_allclose(
        np.stack(exported(run, spectra(predicted.index)), axis=1), predicted, atol=1e-4
    )


@pytest.mark.parametrize("table", [{}, {"labels": "labels.csv", "task_column": "site", "targets": "pitch"}])
def test_with_tasks_that_have_their_own_examples(labels, table):
    labels.to_csv("labels.csv", index=False)
    train("run", SETTINGS, data=DATA | table)
    run = mtg.Run("run")
    predicted, tested = run.predict("calls"), run.test("calls", table.get("labels"))["tasks"]
    assert predicted.iloc[:, 0].tolist() == ["bay"] * 60 + ["reef"] * 60
    assert [(task["test"]["count"], task["test"]["accuracy"]) for task in tested.values()] == [
        (60, 1),
        (60, 1),
    ]
    (answers,) = exported(run, spectra(predicted.index), torch.arange(120) // 60)
    assert ((answers[:, -1] > 0.5) == predicted.index.str.contains("/low/")).all()


def test_faults_name_the_file_or_the_class(labels):
    Path("calls/bay/low/1.WAV").write_text("no sound")
    with pytest.raises(mtg.InputError, match=r"Spectra cannot read bay/low/1\.WAV .*Replace or remove"):
        train("run", data=DATA)
    with pytest.raises(mtg.InputError, match="Set its `preprocessor`"):
        train("run", data={"class_path": "Files", "root": "calls"})
