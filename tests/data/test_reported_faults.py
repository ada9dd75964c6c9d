"""Inputs of kinds that users of similar tools have reported. Each gives the right result, or a message."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.pipeline import make_pipeline

import mtg
from mtg.config import Config
from mtg.data import Images, Table, Text
from mtg.errors import InputError
from mtg.files.tables import read_table
from mtg.sklearn import GroupingClassifier
from tests.conftest import CASES
from tests.texts import save_encoder

TOPICS = ["app", "billing", "delivery", "login"]
SMALL = {"groups": 1, "method": "mtl", "tune": None, "forest": False, "backbone": {"members": 1, "width": 32}}


@pytest.fixture(scope="module")
def encoder(tmp_path_factory):
    return save_encoder(tmp_path_factory.mktemp("encoder"))


def table(name, targets, **settings):
    return Table(str(CASES / name), targets, **settings)


def tasks_of(name, target, **settings):
    """Reads the labels of a table of texts."""
    frame = read_table(CASES / name)
    frame.attrs = {}
    data = Table(
        frame.assign(text=np.arange(len(frame)) % 7), target, ignore=list({"id"} & set(frame)), **settings
    )
    return {task.name: task for task in data.tasks}, data.examples.labels.values


def fit(data, epochs=30):
    return mtg.fit("table", data=data, trainer={"max_epochs": epochs}, verbose=False, **SMALL)


def least_r2(results):
    return min(task["test"]["r2"] for task in results["tasks"].values())


# Files


def test_a_tsv_without_quoting_keeps_every_row_and_quote_mark(warned):
    path = CASES / "stray_quotes/tickets.tsv"
    assert read_table(path)["text"].tolist() == [
        line.split("\t")[0] for line in path.read_text().splitlines()[1:]
    ]
    assert warned() == ""


def test_a_stray_quote_in_a_csv_is_named_with_its_row(warned):
    Path("stray.csv").write_text('text,bug\nfine,no\n"it said,yes\nfine,no\na 12" screen,yes\n')
    read_table("stray.csv")
    assert "a quote mark in row 3" in warned()


def test_a_repeated_header_is_no_row(warned):
    tasks, labels = tasks_of("header_twice/tickets.csv", "label")
    assert (list(tasks["label"].classes), len(labels)) == (TOPICS, 120)
    assert "the header is repeated in row" in warned()


def test_a_name_may_start_with_a_hash(cli, encoder):
    options = [
        "--data.path",
        CASES / "hash_in_name/pairs.tsv",
        "--data.text",
        "#1 text,#2 text",
        "--data.targets",
        "match",
    ]
    assert cli("fit", *options, "--backbone.name", encoder, "--trainer.max_epochs", 1, "--out", "run")[0] == 0
    assert mtg.Run("run")._stored.description["preprocessor"]["fields"]["columns"] == ["#1 text", "#2 text"]


def test_label_studios_paths_name_the_images():
    data = Images(str(CASES / "upload_paths/photos.zip"), str(CASES / "upload_paths/export.csv"), size=16)
    assert len(data.examples.labels) == 40


# Lists


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("hash_tags/tickets.csv", "label"),
        ("choices_cells/tickets.csv", "topic"),
        ("json_lines/tickets.jsonl", "label"),
    ],
)
@pytest.mark.parametrize("is_named", [False, True])
def test_each_topic_in_a_list_is_a_binary_task(name, target, is_named):
    tasks, labels = tasks_of(name, target, tags=target * is_named)
    assert list(tasks) == TOPICS
    cells = read_table(CASES / name)[target]
    assert labels[:, 0].tolist() == cells.str.contains("app").tolist()


def test_each_place_of_a_vector_of_marks_is_a_binary_task():
    tasks, labels = tasks_of("multi_hot/tickets.csv", "labels")
    assert list(tasks) == [f"labels/{place}" for place in range(4)]
    assert labels.tolist() == pd.read_csv(CASES / "multi_hot/tickets.csv")["labels"].map(json.loads).tolist()


def test_a_vector_of_numbers_is_so_many_features():
    items = pd.read_parquet(CASES / "vector_column/items.parquet")
    run = fit(table("vector_column/items.parquet", "rating"))
    assert run._stored.description["input"]["shape"] == [9]
    assert least_r2(run.results) > 0.5
    np.testing.assert_allclose(
        run.predict(items), run.predict(CASES / "vector_column/items.parquet"), atol=1e-6
    )
    with pytest.raises(InputError, match="must list 8 numbers"):
        run.predict(items.assign(embedding=[[1.0, 2.0]] * len(items)))
    with pytest.raises(InputError, match="holds lists of 8 numbers"):
        table("vector_column/items.parquet", "embedding").load()


def test_a_sparse_matrix_trains_in_a_pipeline():
    tickets = pd.read_csv(CASES / "sparse_pipeline/tickets.csv")
    texts = tickets.pop("text")
    model = GroupingClassifier(1, method="mtl", max_epochs=40, settings={"tune": None})
    pipeline = make_pipeline(TfidfVectorizer(min_df=3), model).fit(texts[:120], tickets[:120])
    assert pipeline.score(texts[120:], tickets[120:]) > 0.85


# Times


@pytest.mark.parametrize(
    ("name", "target", "task", "time"),
    [
        ("summer_time/shops.csv", "sales", "store", "date"),
        ("unix_time/load.csv", "load", "site", "timestamp"),
        ("quarters/trips.csv", "trips", "region", "quarter"),
    ],
)
def test_the_cycle_of_a_series_is_learned(name, target, task, time):
    assert least_r2(fit(table(name, target, task_column=task, time_column=time)).results) > 0.7


def test_new_times_in_another_zone_or_none(warned):
    run = fit(table("zone_mismatch/load.csv", "load", task_column="site", time_column="stamp"))
    new = pd.read_csv(CASES / "zone_mismatch/load_next.csv")
    at_home = run.test(new.assign(stamp=new["stamp"] + "-07:00"))
    assert (least_r2(at_home) > 0.7, "zone" in warned()) == (True, False)
    assert run.test(new) == at_home
    assert "another zone than in training" in warned()
    assert "The columns: stamp" in warned()
    in_utc = pd.to_datetime(new["stamp"] + "-07:00", utc=True)
    assert least_r2(run.test(new.assign(stamp=in_utc))) == pytest.approx(least_r2(at_home), abs=1e-4)


def test_durations_are_seconds(warned):
    data = table("durations/orders.parquet", "delay,cost")
    orders = pd.read_parquet(CASES / "durations/orders.parquet")
    assert data.examples.labels.values[:, 0].tolist() == orders["delay"].dt.total_seconds().tolist()
    assert [feature["kind"] for feature in data.examples.preprocessor.features] == ["number", "number"]
    assert (data.tasks[0].kind, warned()) == ("regression", "")


def test_the_latest_dates_of_digits_test():
    assert table("digit_dates/sales.csv", "sold", time_column="date").examples.splits[
        "test"
    ].tolist() == list(range(170, 200))


@pytest.mark.parametrize("spell", [lambda day: f"{day.year}.{day.month}", lambda day: day.strftime("%d%m%y")])
def test_digits_whose_order_is_not_certain_are_refused(spell):
    days = pd.date_range("2005-01-01", periods=200, freq="11D")
    pd.DataFrame({"when": list(map(spell, days)), "y": np.sin(np.arange(200))}).to_csv(
        "digits.csv", index=False
    )
    with pytest.raises(InputError, match=r"column 'when' holds.*cannot tell the order"):
        Table("digits.csv", "y", time_column="when").load()


def test_a_categorical_column_of_dates_is_a_time_column():
    days = pd.Series(pd.date_range("2024-01-01", periods=100)[::-1]).astype("category")
    data = Table(pd.DataFrame({"day": days, "y": np.sin(np.arange(100))}), "y", time_column="day")
    assert data.examples.splits["test"].tolist() == list(range(15))


# Leaks


def test_copies_of_an_image_stay_in_one_split():
    data = Images(str(CASES / "copied_images/tiles.zip"), str(CASES / "copied_images/labels.csv"), size=16)
    names = pd.read_csv(CASES / "copied_images/labels.csv")["file"]
    with zipfile.ZipFile(CASES / "copied_images/tiles.zip") as tiles:
        train, val, test = (
            {tiles.read(name) for name in names[rows]} for rows in data.examples.splits.values()
        )
    assert len(train | val | test) == len(train) + len(val) + len(test) == 40


def test_one_input_of_several_tasks_stays_in_one_split():
    def parted(**settings):
        examples = table("copies_across_tasks/mixes.csv", "strength", task_column="lab", **settings).examples
        train, test = (
            {row.tobytes() for row in examples.inputs[examples.splits[name]]} for name in ("train", "test")
        )
        return len(train & test)

    assert parted() == 0
    assert parted(rules=3) > 10  # a stored run keeps its split


def test_a_date_and_a_price_only_coincide(caplog):
    caplog.set_level("INFO", "mtg")
    random = np.random.default_rng(0)
    days = pd.DataFrame(
        {"day": pd.date_range("2024-01-01", periods=100), "price": random.uniform(1, 9, 100).round(2)}
    )
    sales = days.merge(pd.DataFrame({"store": list("abc")}), how="cross").assign(sold=random.normal(size=300))
    Table(sales, "sold", task_column="store").load()
    assert "copies" not in caplog.text


def test_a_feature_that_restates_a_target_is_named(warned):
    customers = pd.read_csv(CASES / "target_copy/customers.csv")
    plans = np.array(["b", "c", "a"])[np.arange(300) % 3]
    Table(customers.assign(plan=plans, code=np.arange(300) % 3), ["churn", "spend", "plan"]).load()
    assert (
        ": 'churn_flag' restates 'churn', 'spend_eur' restates 'spend', 'code' restates 'plan'. " in warned()
    )


# Labels and answers


def test_withheld_test_labels_are_named(warned):
    train, test = (pd.read_csv(CASES / f"hidden_labels/{name}.csv") for name in ("train", "test"))
    run = fit(Table(train.assign(text=train["text"].str.len()), "label"), epochs=1)
    run.test(test.assign(text=50))
    assert "Every label of 'label' is -1" in warned()


def test_minus_one_beside_class_codes_is_named(warned):
    tasks_of("minus_one_class/tickets.csv", "label", kinds={"label": "multiclass"})
    assert "-1 is learned like any other label in 'label'" in warned()
    assert "--data.label_map" in warned()


def test_negative_counts_are_named(warned):
    run = fit(table("negative_counts/parts.csv", "units", task_column="store", time_column="date"), epochs=1)
    run.model.heads[0].bias.data -= 1
    negative = (run.predict(CASES / "negative_counts/parts.csv")["units"] < 0).sum()
    assert negative
    assert f"below 0, though no training label was: units ({negative})" in warned()


def test_a_script_that_the_model_does_not_know_is_named(warned):
    Config.resolve(
        ["text"], {"data": Text(str(CASES / "unknown_script/reviews.csv"), "label", "text")}
    ).data().load()
    assert "does not know most words of 158 of the 160 texts" in warned()
    assert "paraphrase-multilingual" in warned()
