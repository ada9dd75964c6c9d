import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch

import mtg
from mtg.data import Task
from mtg.tasks import Regression
from tests.tasks.ordinal import Ordinal
from tests.tiny import TINY


def test_a_kind_from_outside_trains_reports_predicts_and_exports(cli):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 2)), columns=["x", "y"])
    table["grade"] = np.array(list("ABCD"))[np.digitize(table["x"], [-0.7, 0, 0.7])]
    table["high"], table["split"] = table["y"] > 0, ["train", "train", "train", "val", "test"] * 60
    table.to_csv("table.csv", index=False)
    data = {"class_path": "Table", "path": "table.csv", "targets": "grade,high", "split_column": "split"}
    data["kinds"] = {"grade": "tests.tasks.ordinal.Ordinal"}
    run = mtg.fit(TINY, data=data, monitor="steps_off", trainer={"max_epochs": 5})

    reported = run.results["tasks"]["grade"]["test"]["steps_off"]
    assert reported < 0.4  # a constant is off by 1
    assert "Steps off" in (run.folder / "report.html").read_text()
    assert "Steps off" in cli("report", run.folder)[1]
    test = table[table["split"] == "test"]
    steps = run.predict(test)["grade"].map(ord) - test["grade"].map(ord)
    assert steps.abs().mean() == pytest.approx(reported)
    assert run.test(test)["tasks"]["grade"]["test"]["steps_off"] == pytest.approx(reported)
    inputs = torch.randn(7, 2)
    exported = onnxruntime.InferenceSession(run.export("model.onnx", "onnx")).run(
        ["grade"], {"input": inputs.numpy()}
    )
    assert exported[0].tolist() == run.model(inputs)[0].tolist()


def test_a_kind_is_named_by_its_class_or_its_path():
    assert Task("a", Ordinal, ("x", "y", "z")) == Task("a", "tests.tasks.ordinal.Ordinal", ("x", "y", "z"))
    assert Task("a", Regression).kind == "regression"
    with pytest.raises(mtg.InputError, match="Did you mean 'binary'"):
        Task("a", "binery")
    with pytest.raises(mtg.InputError, match="must be a subclass of"):
        Task("a", "torch.nn.Linear")
