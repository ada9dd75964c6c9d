from pathlib import Path

import pandas as pd
import pytest
import safetensors.torch

import mtg
from mtg.config import Config
from mtg.runs.fit import fit

CONFIG = Path(__file__).parents[2] / "examples" / "tweeteval.yaml"


@pytest.mark.slow
def test_a_short_run_trains_adapters_over_one_frozen_encoder():
    pytest.importorskip("peft")
    from examples.tweeteval import Tokenize

    texts = ["good day", "a very bad day", "so good", "bad"]
    rows = [
        (task, split, text, label)
        for task, labels in {"mood": ["up", "down"] * 2, "words": [2, 4, 2, 1]}.items()
        for split in ("train", "val", "test")
        for text, label in zip(texts, labels, strict=True)
    ]
    pd.DataFrame(rows, columns=["task", "split", "text", "label"]).to_csv("tweets.csv", index=False)
    settings = {"data": {"path": "tweets.csv", "batch_size": 4}, "stem": {"layers": 1}}
    run = mtg.Run(fit(Config.resolve([CONFIG], settings), Path("run"), False, finish=lambda folder: None))

    weights = safetensors.torch.load_file("run/model/weights.safetensors")
    second = [name for name in weights if name.startswith("backbones.1.")]
    assert second
    assert all("lora_" in name for name in second)
    assert all(weights[name].any() for name in second)  # LoRA starts half of them at 0
    batch = Tokenize().texts(texts)
    assert set(run.predict(batch, task="mood")["label"]) <= {"up", "down"}
    tested = run.test(batch, pd.Series(["up", "down"] * 2), task="mood")["tasks"]["mood"]["test"]
    assert tested["loss"] == pytest.approx(run.results["tasks"]["mood"]["test"]["loss"], rel=1e-4)
