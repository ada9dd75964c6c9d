"""Texts as people keep them, and what can go wrong with an encoder's name."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import transformers

import mtg
from mtg.data import Text
from mtg.errors import InputError
from tests.texts import reviews, settings

ODD = ["", "NA", "007", "good 🙂", 'bad,\n"dear"', "=cheap", "~good/../lamp", "good " * 300]


@pytest.fixture(scope="module")
def run(encoder, tmp_path_factory):
    """Of a wide table, with a class and a number for each text."""
    folder, table = tmp_path_factory.mktemp("wide"), reviews(200)
    table.assign(good=table["review"].str.contains("good")).to_csv(folder / "wide.csv", index=False)
    layer = settings(encoder, folder / "wide.csv", targets="good,words", task_column=None)
    return mtg.fit(["text", layer], out=folder / "run")


def test_files_frames_lists_and_series_give_the_same_answers(run, cli, warned):
    frame = pd.DataFrame({"review": ODD, "id": range(8)}, index=list("abcdefgh"))
    expected = run.predict(frame)
    assert expected["good"].nunique() > 5
    assert "1 of 8 texts were cut to 12 tokens" in warned()
    assert "1 of 8 texts are empty" in warned()
    with pytest.raises(InputError, match="If that is a text, give it in a list"):
        run.predict("A good lamp.")
    frame.to_csv("new.csv", index=False)
    for given in (ODD, np.array(ODD), iter(ODD), [None, *ODD[1:]], "new.csv", ["new.csv"], [Path("new.csv")]):
        np.testing.assert_allclose(run.predict(given), expected, rtol=1e-5)
    pd.testing.assert_frame_equal(run.predict(frame["review"]), expected)
    np.testing.assert_allclose(run.predict(ODD * 10).iloc[-8:], expected, rtol=1e-5)
    status, printed, _ = cli("predict", run.folder, "new.csv", "--keep", "review")
    assert status == 0
    assert "'=cheap" in printed
    assert (
        run.test(ODD[3:5], pd.DataFrame({"good": [True, False], "words": [2, 2]}))["tasks"]["good"]["test"][
            "count"
        ]
        == 2
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["absent.csv"], "absent.csv"),
        ([("a", "pair")], "takes texts"),
        (np.zeros((2, 1)), "takes texts"),
        (pd.DataFrame({"body": ["good"]}), "lacks the text column 'review'"),
    ],
)
def test_what_is_no_text_is_refused(run, given, message):
    with pytest.raises(InputError, match=message):
        run.predict(given)


def test_equal_texts_lie_in_one_split_and_batches_hold_similar_lengths(encoder):
    table = pd.concat([reviews(300)] * 2, ignore_index=True)
    table.loc[300:, "domain"] += " 2"
    data = Text(table, "label", "review", task_column="domain", tokenizer=encoder, batch_size=16)
    train, val, test = (set(table["review"].iloc[rows]) for rows in data.examples.splits.values())
    assert len(train | val | test) == len(train) + len(val) + len(test)

    table["review"] = [f"{'lamp ' * (row % 2 * 90)}{row}" for row in range(600)]
    long = Text(table, "label", "review", task_column="domain", batch_size=16)
    masks = [batch.inputs.inputs["attention_mask"] for batch in long.train_dataloader()]
    assert sum(mask.sum() for mask in masks) > 0.9 * sum(mask.numel() for mask in masks)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": {"text": None}}, "needs --data.text COLUMN"),
        ({"data": {"text": "reveiw"}}, "Did you mean 'review'"),
        ({"data": {"text": "review,title,words"}}, "two for a pair"),
        ({"backbone": {"name": "no such/folder"}}, "Cannot load no such/folder. Check that --backbone.name"),
        ({"backbone": {"name": "pictures"}}, "vit model, which is not one for text"),
        ({"backbone": {"name": "own-code"}}, "code of its own, which mtg never runs"),
        ({"backbone": {"name": "no-tokenizer"}}, "tokenizer"),
        ({"backbone": {"layers": 3}}, "backbone.layers is 3"),
        ({"trunk": "encoder"}, "Unset stem and trunk"),
        ({"tune": [{"backbone.name": "other"}]}, "another text encoder"),
    ],
)
def test_a_bad_setting_is_named_with_its_fix(encoder, change, message):
    transformers.ViTConfig().save_pretrained("pictures")
    Path("own-code").mkdir()
    Path("own-code/config.json").write_text('{"model_type": "new", "auto_map": {"AutoConfig": "new.Config"}}')
    Path("own-code/new.py").write_text("open('ran', 'w')")
    shutil.copytree(encoder, "no-tokenizer", ignore=shutil.ignore_patterns("token*"))
    with pytest.raises(InputError, match=message):
        mtg.fit(["text", settings(encoder), change], out="run")
    assert not Path("run").exists()
    assert not Path("ran").exists()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(InputError, match=r"pip install '.\[text\]'"):
        mtg.fit(["text", settings("some/encoder")])
