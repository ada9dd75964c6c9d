"""K adapters on one frozen encoder: training, its cost, and the export."""

import json
import os
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import peft
import pytest
import safetensors.torch
import torch
import transformers

import mtg
from mtg.config import Config
from mtg.data import output_cache
from mtg.errors import InputError, Stopped
from mtg.models.text import AdaptedLayers, LowerLayers
from mtg.runs.fit import fit
from tests.texts import FAMILIES, reviews, save_encoder, settings
from tests.tiny import results_of


def train(encoder, out="run", *layers, resume=False, **others):
    config = Config.resolve(["text", settings(encoder), *layers], others)
    return mtg.Run(fit(config, Path(out), resume, finish=lambda folder: None))


def answers_without_mtg(folder, task, texts, pairs=None):
    """As docs/texts.md has it."""
    about = json.loads((folder / "tasks.json").read_text())
    encoder = transformers.AutoModel.from_pretrained(about["encoder"], dtype="float32")
    model = peft.PeftModel.from_pretrained(encoder, folder)
    tokens = transformers.AutoTokenizer.from_pretrained(folder)(
        texts, pairs, padding=True, truncation=True, return_tensors="pt"
    )
    with torch.no_grad():
        hidden = (model.get_encoder() if hasattr(model, "decoder") else model)(**tokens).last_hidden_state
    mask, heads = (
        tokens["attention_mask"][..., None],
        safetensors.torch.load_file(folder / "heads.safetensors"),
    )
    features = (hidden * mask).sum(dim=1) / mask.sum(dim=1)
    return (features @ heads[f"{task}.weight"].T + heads[f"{task}.bias"])[:, 0].sigmoid()


def check_export(run, texts, pairs=None):
    folder = run.export("adapters", "peft")
    for group, tasks in enumerate(run.grouping.groups):
        expected = run.predict(list(zip(texts, pairs, strict=True)) if pairs else texts, task=tasks[0])[
            "label"
        ]
        found = answers_without_mtg(folder / f"group-{group}", tasks[0], texts, pairs)
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_tasks_that_ask_the_same_share_an_adapter_and_a_row_meets_one(encoder):
    rows, forward = [], AdaptedLayers.forward

    def counted(self, batch):
        rows.extend([len(batch["input_ids"])] * torch.is_grad_enabled())
        return forward(self, batch)

    with mock.patch.object(AdaptedLayers, "forward", counted):
        run = train(encoder, trainer={"max_epochs": 12})
    assert {frozenset(group) for group in run.grouping.groups} == {
        frozenset(["films", "songs"]),
        frozenset(["shops", "hotels"]),
    }
    assert run.results["test"]["mean_loss"] < 0.3
    late = reviews().query("domain == 'shops'").head(30).assign(domain="cafes")
    assert "cafes" in next(group for group in run.add_tasks(late).grouping.groups if "shops" in group)
    assert sum(rows) < 1.05 * 12 * run.results["samples"]["train"]


@pytest.mark.parametrize("family", FAMILIES)
def test_an_export_gives_the_same_answers_without_mtg(family):
    run = train(save_encoder(Path("encoder"), family), data={"text": "review,title"})
    check_export(run, ["good lamp", "the book is very very bad " * 3, "dear 🙂"], ["a", "the", "lamp"])


def test_so_does_that_of_an_encoder_stored_in_bfloat16(encoder):
    own = shutil.copytree(encoder, "encoder")
    transformers.AutoModel.from_pretrained(encoder, dtype="bfloat16").save_pretrained(own)
    check_export(train(own), ["good lamp", "the book is bad"])


@pytest.mark.skipif("MTG_TEST_HUB" not in os.environ, reason="downloads 1.2 GB: set MTG_TEST_HUB")
@pytest.mark.parametrize(
    "name", ["distilbert/distilbert-base-uncased", "FacebookAI/roberta-base", "distilbert/distilgpt2"]
)
def test_so_does_that_of_a_pretrained_encoder(name):
    """The example in docs/texts.md checks the default one."""
    reviews(80).to_csv("reviews.csv", index=False)
    check_export(train(name, optimizer={"lr": 0.003}), ["A good lamp.", "Dull,\nand dear 🙂 " * 60])


def test_a_run_holds_each_frozen_weight_once_and_opens_without_the_encoder(encoder):
    own = shutil.copytree(encoder, "encoder")
    run = train(own, groups=3)
    shutil.rmtree(own)
    stored = safetensors.torch.load_file("run/model/weights.safetensors")
    frozen = sum(one.numel() for name, one in stored.items() if "lora_" not in name and "heads" not in name)
    original = safetensors.torch.load_file(f"{encoder}/model.safetensors")
    assert frozen == sum(one.numel() for name, one in original.items() if "pooler" not in name)

    data = Config.resolve(["text", settings(encoder)], {}).data()
    rows = reviews().iloc[data.examples.splits["test"]]
    assert mtg.Run("run").test(rows)["test"] == pytest.approx(run.results["test"], rel=1e-4)
    exported, tokens = torch.export.load(run.export("model.pt2", "pt2")).module(), data.sample_inputs(40)
    torch.testing.assert_close(exported(*tokens), run.model(tokens), atol=1e-4, rtol=0)


@pytest.mark.slow
def test_every_method_trains_and_the_lower_layers_run_once(encoder, monkeypatch):
    monkeypatch.setattr(output_cache, "_MOST_BYTES_IN_MEMORY", 0)
    methods = [
        "stch-set",
        "mtl",
        "wide",
        "ensemble",
        "embedding",
        "mmoe",
        "stl",
        "som",
        "dmtg",
        "tag",
        "famo",
        "pcgrad",
    ]
    with mock.patch.object(LowerLayers, "_states", autospec=True, side_effect=LowerLayers._states) as lower:
        study = mtg.compare(
            ["text", settings(encoder)], methods=methods, seeds=[0], trainer={"max_epochs": 1}, out="all"
        )
    assert len(study.runs) == len(methods)
    assert (
        sum(len(call.args[1]["input_ids"]) for call in lower.call_args_list) < 3 * 480
    )  # each run also checks and times its model
    assert mtg.Run(next(Path("all").glob("wide*"))).model.backbones[0].rank == 4
    ensemble = mtg.Run(next(Path("all").glob("ensemble*")))
    assert ensemble.predict(["good lamp"], task="films")["label"].between(0, 1).all()
    with pytest.raises(InputError, match="holds plain adapters"):
        ensemble.export("adapters", "peft")


def test_a_resumed_run_equals_an_unbroken_one(encoder):
    interrupted = {"trainer": {"callbacks": [{"class_path": "tests.tiny.Interrupt"}]}}
    for step in (3, 12):  # within the probe, and after it
        with mock.patch.dict(os.environ, INTERRUPT=f"{step} 0 SIGTERM"), pytest.raises(Stopped):
            train(encoder, "run", interrupted, resume=True)
    train(encoder, "run", interrupted, resume=True), train(encoder, "whole", interrupted)
    assert results_of("run") == results_of("whole")


def on_the_device(device, encoder):
    with device.as_accelerator():
        run = train(encoder)
        run.model.to(device.DEVICE)
        return run.results["test"]["mean_loss"], run.test(reviews())["test"]["mean_loss"]


def test_a_device_without_float64_gives_the_results_of_the_cpu(encoder, on_device):
    run = train(encoder, "cpu")
    expected = run.results["test"]["mean_loss"], run.test(reviews())["test"]["mean_loss"]
    assert on_device(on_the_device, encoder, float64=False) == pytest.approx(expected, rel=1e-3)
