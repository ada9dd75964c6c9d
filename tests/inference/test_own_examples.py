import io
import json

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import safetensors.torch
import torch
from PIL import Image
from torch.fx.experimental.symbolic_shapes import has_free_unbacked_symbols

import mtg
from mtg.errors import InputError
from tests.own import Sensors, Shops, shops
from tests.tiny import Plain, train

ONE_EPOCH = {"trainer": {"max_epochs": 1}}
GROUPS = {"method": "fixed", "method_args": {"groups": [["pets", "NA"], ["007", "fruit"]]}}


def fitted(folder, *layers, **settings):
    train(folder / "run", *layers, **settings)
    return mtg.Run(folder / "run")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    settings = {
        "data": {"class_path": "tests.own.Shops"},
        "backbone": "tests.tiny.Plain",
        "optimizer": {"lr": 0.1},
    }
    return fitted(tmp_path_factory.mktemp("shops"), GROUPS, **settings)


def encoded(run):
    examples = Shops().examples
    return torch.from_numpy(examples.inputs[np.arange(50)]), torch.from_numpy(examples.labels.task[:50])


def test_rows_keep_their_order_and_get_their_own_tasks_answer(run):
    frame = shops().sample(frac=1, random_state=0)
    predicted = run.predict(frame.drop(columns="y"), batch_size=7, keep="b", probabilities=True)
    assert predicted.columns.tolist() == ["shop", "b", "y", "y:fig", "y:pear", "y:plum"]
    assert predicted.index.equals(frame.index)
    assert predicted["shop"].equals(frame["shop"])
    by_shop = {name: (rows["y"], frame["y"][rows.index]) for name, rows in predicted.groupby("shop")}
    for name in ("NA", "007"):
        answers, truth = (part.astype(float) for part in by_shop[name])
        assert (answers - truth).pow(2).mean() < 0.7 * truth.var()
    assert (by_shop["fruit"][0] == by_shop["fruit"][1]).mean() > 0.6
    assert ((by_shop["pets"][0] > 0.5) == (by_shop["pets"][1] == "dog")).mean() > 0.7
    assert predicted["y:fig"].notna().equals(frame["shop"] == "fruit")


def test_a_row_runs_through_one_model_in_batches_of_the_given_size(run):
    seen = []
    hooks = [
        net.register_forward_hook(lambda _, __, out: seen.append(len(out))) for net in run.model.backbones
    ]
    run.predict(shops(), batch_size=64)
    for hook in hooks:
        hook.remove()
    assert seen == [64, 36, 64, 64, 32]


def test_the_commands_read_the_task_column(run, cli):
    frame = shops().iloc[Shops().examples.splits["test"]]
    frame.to_csv("new.csv", index=False)
    _, out, _ = cli("predict", run.folder, "new.csv")
    predicted = pd.read_csv(io.StringIO(out), dtype=str, keep_default_na=False)
    assert predicted["shop"].tolist() == frame["shop"].tolist()
    assert predicted["y"].tolist() == run.predict(frame, out="new.parquet")["y"].map(str).tolist()
    assert len(pd.read_parquet("new.parquet")) == len(frame)
    _, out, _ = cli("test", run.folder, "new.csv", "--json")
    for name, task in json.loads(out)["tasks"].items():
        assert task["test"] == pytest.approx(run.results["tasks"][name]["test"], rel=1e-4)
    assert run.test(frame.drop(columns="y"), frame["y"][::-1]) == run.test(frame)


def test_a_task_may_be_given_and_an_unknown_one_is_named(run, caplog):
    frame = shops()
    pets = frame[frame["shop"] == "pets"]
    assert run.predict(pets.drop(columns="shop"), task="pets")["y"].equals(run.predict(pets)["y"])
    assert run.test(pets.drop(columns="shop"), task="pets") == run.test(pets)
    assert run.predict(frame, task=frame["shop"][::-1])["y"].equals(run.predict(frame)["y"])
    for call in (run.predict, run.test):
        with pytest.raises(
            InputError, match=r"Unknown task 'Pets'. Did you mean 'pets'\? Also unknown: 'toys'"
        ):
            call(frame[:2].assign(shop=["Pets", "toys"]))
        with pytest.raises(InputError, match="lacks the task column 'shop'"):
            call(frame.drop(columns="shop"))
        with pytest.raises(InputError, match="260 inputs and 2 tasks"):
            call(frame, task=["pets", "pets"])
    assert run.predict(frame[:2].assign(shop=[None, "NA"]))["y"].isna().tolist() == [True, False]
    assert "No answer for inputs whose task is blank" in caplog.text


def test_exports_take_the_task_as_a_second_input(run, caplog):
    inputs, task = encoded(run)
    program = torch.export.load(run.export("model.pt2", "pt2")).module()
    session = onnxruntime.InferenceSession(run.export("model.onnx", "onnx"))
    assert "runs all" not in caplog.text
    for rows in (slice(None), slice(1), task == 2):  # the last two leave a model without a row
        expected = run.model(inputs[rows], task[rows]).detach()
        torch.testing.assert_close(program(inputs[rows], task[rows]), expected, equal_nan=True)
        (answers,) = session.run(["answers"], {"input": inputs[rows].numpy(), "task": task[rows].numpy()})
        np.testing.assert_allclose(answers, expected, rtol=1e-5, atol=1e-6)
    predicted = run.predict(shops()[:50])
    is_number = (predicted["shop"] != "fruit").to_numpy()
    answers = run.model(inputs, task).detach().numpy()
    np.testing.assert_allclose(answers[is_number, 0], predicted["y"][is_number].astype(float), rtol=1e-5)
    assert np.isnan(answers[is_number, 1:]).all()
    with pytest.raises(InputError, match="from 0 to 3"):
        run.model(inputs[:1], torch.tensor([-1]))


def test_a_backbone_that_cannot_be_routed_is_exported_whole(run, caplog, monkeypatch):
    def forward(self, inputs, plain=Plain.forward):
        if has_free_unbacked_symbols(inputs):
            raise RuntimeError("The number of rows depends on the data.")
        return plain(self, inputs)

    monkeypatch.setattr(Plain, "forward", forward)
    program = torch.export.load(run.export("model.pt2", "pt2")).module()
    assert "runs all 2 models" in caplog.text
    torch.testing.assert_close(program(*encoded(run)), run.model(*encoded(run)), equal_nan=True)


def test_several_targets_and_numbered_tasks(tmp_path):
    frame = shops().drop(columns="y").assign(shop=lambda rows: rows.index % 2 + 7, u=lambda rows: rows.a > 0)
    frame["v"] = frame["b"].where(frame["shop"] == 7)
    frame.loc[0, "shop"] = 9
    frame.to_csv("long.csv", index=False)
    data = {"class_path": "Table", "path": "long.csv", "targets": "u,v", "task_column": "shop"}
    run = fitted(tmp_path, ONE_EPOCH, data=data)
    predicted = run.predict(frame.astype({"shop": float}))
    assert predicted[["u", "v"]].notna().to_numpy().tolist()[:3] == [
        [False, False],
        [True, False],
        [True, True],
    ]
    counts = {name: task["test"]["count"] for name, task in run.test("long.csv")["tasks"].items()}
    assert counts == {"7/u": 129, "8/u": 130, "7/v": 129}


def test_datasets_by_task_with_frozen_weights_that_are_held_and_stored_once(tmp_path):
    data = {"class_path": "tests.own.Sensors"}
    run = fitted(tmp_path, ONE_EPOCH, data=data, backbone="tests.own.FrozenBase", method="stl")
    assert len({id(backbone.base.weight) for backbone in run.model.backbones}) == 1
    stored = safetensors.torch.load_file(run.folder / "model" / "weights.safetensors")
    assert [name for name in stored if "base.weight" in name] == ["backbones.0.base.weight"]
    state = torch.load(run.folder / "checkpoints" / "last.ckpt", weights_only=False)["state_dict"]
    assert len({value.data_ptr() for name, value in state.items() if "base.weight" in name}) == 1
    inputs, labels = torch.utils.data.default_collate(Sensors().parts[2]["right"])
    tested = run.test(inputs, labels, task="right")["tasks"]["right"]["test"]
    assert tested == pytest.approx(run.results["tasks"]["right"]["test"], rel=1e-5)
    assert run.predict(inputs, task=["left", "right"] * 2 + ["spare"]).columns.tolist() == ["task", "label"]
    with pytest.raises(InputError, match="needs each input's task"):
        run.predict(inputs)


def test_images_find_their_task_in_a_folder_or_a_table(tmp_path):
    root = tmp_path / "office"
    for task, label in [("art", "mug"), ("art", "pen"), ("photo", "art"), ("photo", "mug")]:
        (root / task / label).mkdir(parents=True)
        for number in range(8):
            Image.new("RGB", (8, 8), (30 * number, 200 * (label == "mug"), 0)).save(
                root / task / label / f"{number}.png"
            )
    data = {"class_path": "Images", "root": str(root), "size": 8}
    run = fitted(tmp_path, ONE_EPOCH, data=data, backbone={"class_path": "SmallResNet", "widths": [4]})
    predicted = run.predict(root, probabilities=True)
    assert predicted["task"].tolist() == ["art"] * 16 + ["photo"] * 16
    assert predicted["label:pen"].notna().sum() == 16
    assert [task["test"]["count"] for task in run.test(root)["tasks"].values()] == [16, 16]
    assert [task["test"]["count"] for task in run.test(root / "photo")["tasks"].values()] == [0, 16]
    listing = pd.DataFrame({"file": ["art/mug/0.png"] * 2, "task": ["photo", "art"], "label": "mug"})
    listed = run.predict(root, labels=listing, probabilities=True)
    assert listed["task"].tolist() == ["photo", "art"]
    assert listed["label:mug"].iloc[1] == pytest.approx(predicted["label:mug"].iloc[0], abs=1e-5)
    assert [task["test"]["count"] for task in run.test(root, listing)["tasks"].values()] == [1, 1]
