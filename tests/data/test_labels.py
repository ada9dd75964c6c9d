"""Label files as they come: tags, unsure labels, positive classes, rare classes, dates and limits."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from mtg.config import Config
from mtg.data import Table
from mtg.errors import InputError

N = 90
X = np.random.default_rng(0).normal(5, 2, N)
TAGS = ["bare", "cloud", "field", "river", "road"]
TAG_SETS = [list(tags) for size in (1, 2, 3) for tags in combinations(TAGS, size)]


def cycle(*cells):
    return [cells[row % len(cells)] for row in range(N)]


def load(columns, targets="y", **settings):
    pd.DataFrame({"x": X, **columns}).to_csv("t.csv", index=False)
    return Table("t.csv", targets, **settings).examples


def names(examples):
    return [task.name for task in examples.tasks]


def test_a_clean_file_is_described_and_gets_no_warning(caplog, warned):
    with caplog.at_level("INFO", "mtg"):
        load({"y": cycle(1, 0, 0), "pet": cycle("cat", "dog", "fox", ""), "z": np.sin(X)}, "y,pet,z")
    assert not warned()
    assert "y (90 labels; 30 positive)" in caplog.text
    assert "pet (68 labels; 3 classes: cat/dog/fox; 22 missing)" in caplog.text


@pytest.mark.parametrize("form", [" ", "|", "; ", ",", "repr", "parquet", "frame"])
def test_each_tag_is_a_task(form):
    lists = cycle(*TAG_SETS)
    frame = pd.DataFrame({"x": X, "y": lists})
    if form == "parquet":
        frame.to_parquet("t.parquet")
    examples = (
        Table(frame if form == "frame" else "t.parquet", "y").examples
        if form in ("parquet", "frame")
        else load({"y": list(map(repr if form == "repr" else form.join, lists))})
    )
    assert [(task.name, task.kind) for task in examples.tasks] == [(tag, "binary") for tag in TAGS]
    assert examples.targets.tolist() == [[tag in tags for tag in TAGS] for tags in lists]


def test_tags_with_spaces_numbers_blanks_and_taken_names(caplog, warned):
    assert names(load({"y": cycle("No Finding", "Mass|Edema", "Mass")})) == ["Edema", "Mass", "No Finding"]
    assert names(load({"y": cycle("0", "16", "2", "16 0", "2 0", "16 2 0")})) == ["0", "2", "16"]
    assert names(load({"y": cycle("1,2", "2", "1")}, tags="y")) == ["1", "2"]
    assert names(load({"y": cycle("x|z", "x", "z")})) == ["y/x", "y/z"]
    assert not warned()
    blanks = {"y": cycle("a|b", "a", "", "b")}
    assert np.isnan(load(blanks).targets[2]).all()
    assert "{blank: no}" in warned()
    assert load(blanks, label_map={"y": {"blank": False}}).targets[:3].tolist() == [[1, 1], [1, 0], [0, 0]]


@pytest.mark.parametrize(
    "cells",
    [
        ("New York", "York", "New Delhi"),
        ("Salem, OR", "Portland, OR", "Portland, ME"),
        ("very good", "good", "bad", "very bad"),
        ("light red", "dark red", "red", "light blue", "dark blue", "blue"),
        ("(0, 10]", "(10, 20]", "(20, 30]"),
        ("10-19", "20-29", "<10", ">29"),
    ],
)
def test_classes_of_several_words_are_no_tags(cells):
    assert set(load({"y": cycle(*cells)}).tasks[0].classes) == set(cells)


def test_minus_one_gets_a_warning_and_can_be_mapped(caplog, warned):
    columns = {"a": cycle("1.0", "0.0", "-1.0", ""), "b": cycle(1, -1, "", 1)}
    load(columns, "a,b")
    assert "regression in 'a'. -1 is read as no in 'b'" in warned()
    assert "--data.label_map" in warned()
    caplog.clear()
    examples = load(columns, "a,b", label_map={"*": {-1: "missing", "blank": False}, "b": {"-1": "yes"}})
    np.testing.assert_array_equal(examples.targets[:4].T, [[1, 0, np.nan, 0], [1, 1, 0, 1]])
    assert [task.kind for task in examples.tasks] == ["binary", "binary"]
    load({"y": cycle(1, -1)})
    assert not warned()


def test_blank_can_mean_no_while_a_question_mark_stays_missing():
    with pytest.raises(InputError, match=r"""only one class.*--data.label_map '\{"y": \{blank: no\}\}'"""):
        load({"y": cycle(1, "")})
    examples = load({"y": cycle("x", "", "?")}, label_map={"y": {"blank": "no"}})
    np.testing.assert_array_equal(examples.targets[:3, 0], [1, 0, np.nan])


@pytest.mark.parametrize(
    "pair",
    [
        ("active", "inactive"),
        ("ja", "nein"),
        ("Abnormal", "Normal"),
        ("toxic", "non-toxic"),
        ("case", "control"),
        ("fraud", "not fraud"),
        ("Y", "N"),
        ("+", "-"),
        ("disease", "healthy"),
        (">50K", "<=50K"),
    ],
)
def test_the_usual_pairs_have_the_right_positive_class(pair):
    examples = load({"y": cycle(*pair)})
    assert (examples.tasks[0].classes, examples.targets[:2, 0].tolist()) == (pair[::-1], [1, 0])


def test_the_positive_class_can_be_set():
    examples = load({"y": cycle("cat", "dog"), "z": cycle(0, 1)}, "y,z", positive={"y": "cat", "z": 0})
    assert examples.targets[:2].tolist() == [[1, 1], [0, 0]]
    with pytest.raises(InputError, match="Did you mean 'cat'"):
        load({"y": cycle("cat", "dog")}, positive={"y": "Cat"})


def test_a_class_spelled_like_a_missing_value(caplog, warned):
    regions = {"y": cycle("EU", "NA", "APAC")}
    assert load(regions).tasks[0].classes == ("APAC", "EU")
    assert "y (30 missing, with 'NA')" in warned()
    assert load(regions, missing="").tasks[0].classes == ("APAC", "EU", "NA")
    declared = pd.DataFrame({"x": X, "y": pd.Categorical(regions["y"])})
    assert Table(declared, "y").tasks[0].classes == ("APAC", "EU", "NA")


def rare_table(rows, tasks, seed):
    """A third of the tasks have 1 to 4 positives."""
    random = np.random.default_rng(seed)
    labels = random.random((rows, tasks)) < 0.3
    for task in range(tasks // 3):
        labels[:, task] = random.permutation(rows) <= task % 4
    return pd.DataFrame(labels.astype(int)).add_prefix("t").assign(x=random.random(rows))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("grouped", [False, True])
def test_rare_classes_are_spread_and_named(seed, grouped, caplog):
    frame = rare_table(1000, 45, seed).assign(t44=0, person=np.arange(1000) // 2)
    settings = {"group_column": "person"} if grouped else {"ignore": "person"}
    data = Table(frame, "t*", split_seed=seed, **settings)
    assert len(data.tasks) == 44
    splits = data.examples.splits.values()
    assert [len(rows) for rows in splits] == [700, 150, 150]
    for task in range(15):
        holders = frame.loc[frame[f"t{task}"] == 1, "person"].nunique() if grouped else task % 4 + 1
        assert [data.examples.targets[rows, task].any() for rows in splits] == [
            True,
            holders > 1,
            holders > 2,
        ]
        assert (
            f" t{task} ({int(data.examples.targets[data.examples.splits['val'], task].sum())})" in caplog.text
        )
    assert "Tasks left out (1). 't44': only one class" in caplog.text
    assert "cannot be judged (15)" in caplog.text
    assert not grouped or sum(len(set(rows // 2)) for rows in splits) == 500


def test_a_draw_that_lacks_no_class_is_left_as_it_is():
    columns = {"y": cycle(0, 0, 1), "z": X, "pet": cycle("cat", "dog", "fox", "dog")}
    mended, drawn = (load(columns, "y,z,pet", stratify=on).splits for on in (True, False))
    assert all(np.array_equal(mended[split], drawn[split]) for split in drawn)


@pytest.mark.parametrize(("name", "targets"), [("yeast", "Class*"), ("wq", "[0-9]*")])
def test_the_real_tables_keep_their_split(shared, name, targets):
    path = str(shared / "tables" / f"{name}.arff")
    mended, drawn = (Table(path, targets, stratify=on).examples.splits for on in (True, False))
    assert all(np.array_equal(mended[split], drawn[split]) for split in drawn)


@pytest.mark.parametrize("target", ["y", "lead"])
@pytest.mark.parametrize(
    "cells",
    [
        ["<0.5" if row % 5 < 3 else f"{X[row]:.2f}" for row in range(N)],
        ["ND" if row % 5 < 3 else f"{X[row]:.2f}" for row in range(N)],
        cycle("≥10", "≥10", "≥10", "4.5"),
        [f"{row % 15} mg" for row in range(N)],
        [f"¥{row % 15}" for row in range(N)],
    ],
    ids=["limit", "word", "few", "unit", "currency"],
)
def test_decorated_numbers_are_no_classes(cells, target):
    with pytest.raises(InputError, match=r"row 2 of column 'lead' holds .* not a finite number"):
        load({"lead": cells, "y": X}, target)


@pytest.mark.parametrize("style", ["%Y-%m-%d", "%Y/%m/%d", "%Y-%m-%dT%H:%M:%S+02:00", "%Y-%m-%d %H:%M"])
@pytest.mark.parametrize("repeat", [1, 6])
def test_dates_are_encoded_as_time(style, repeat):
    days = np.arange(N) // repeat
    examples = load(
        {"day": (pd.Timestamp(2023, 12, 20) + pd.to_timedelta(days, "D")).strftime(style), "y": X}
    )
    train = days[examples.splits["train"]]
    np.testing.assert_allclose(
        examples.inputs[np.arange(N)][:, 1], (days - train.mean()) / train.std(), atol=1e-5
    )


@pytest.mark.parametrize("style", ["%d/%m/%Y", "%d.%m.%Y", "%m/%d/%y %H:%M"])
def test_ambiguous_dates_are_refused_as_such(style):
    days = cycle(*pd.date_range("2024-03-01", periods=9).strftime(style))
    with pytest.raises(InputError, match="may be day first or month first"):
        load({"day": days, "y": X})
    with pytest.raises(InputError, match="'y' holds dates"):
        load({"y": days})


def test_problems_are_listed_together():
    identifiers = {f"code{number}": [f"P{row}" for row in range(N)] for number in range(10)}
    with pytest.raises(InputError, match="Found 11 problems") as raised:
        load({**identifiers, "y": cycle("cat", "Cat", "dog")})
    assert all(name in str(raised.value) for name in [*identifiers, "'Cat'"])


def test_row_names_are_no_feature():
    frame = pd.DataFrame({"x": X, "y": cycle(0, 1)})
    frame.to_csv("r.tsv", sep="\t", index_label=False)
    assert (
        Table("r.tsv", "y").examples.preprocessor.features == Table(frame, "y").examples.preprocessor.features
    )


def test_a_stored_config_keeps_its_split_and_its_reading(tmp_path):
    columns = {"y": cycle("active", "inactive"), "tags": cycle("a|b", "a", "b"), "rare": np.arange(N) < 3}
    now = load({**columns, "day": cycle("2024-01-01", "2024-01-02", "2024-01-03")}, "y,tags,rare")
    (tmp_path / "old.yaml").write_text(
        "format: 1\ndata: {class_path: Table, path: t.csv, targets: 'y,tags,rare'}"
    )
    old = Config.resolve(["table", tmp_path / "old.yaml"], {}).data().examples
    assert [task.classes for task in old.tasks] == [("active", "inactive"), ("a", "a|b", "b"), ()]
    assert old.preprocessor.features[1]["kind"] == "category"
    order = np.random.default_rng(0).permutation(N)
    assert set(old.splits["test"]) == set(order[: len(old.splits["test"])])
    assert set(old.splits["train"]) != set(now.splits["train"])
