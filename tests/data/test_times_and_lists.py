"""Whichever way people write times and lists, the reader gives the values that they meant."""

import csv
import gzip
import json
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mtg.data import Table
from mtg.data.columns.column import Column
from mtg.data.columns.dates import holds_dates, holds_numeric_dates, read_dates, read_order
from mtg.data.columns.lists import vectors_of
from mtg.data.columns.tags import Tags
from mtg.errors import InputError
from mtg.files.frames import ReadOptions
from mtg.files.rules import LATEST_RULES
from mtg.files.tables import read_table

SEEDED = settings(derandomize=True, deadline=None, max_examples=12, suppress_health_check=list(HealthCheck))
MOMENTS = st.lists(st.datetimes(datetime(1985, 1, 1), datetime(2037, 1, 1)), min_size=1, max_size=6).map(
    lambda some: pd.DatetimeIndex([datetime(2021, 3, 25, 6, 30), *some]).floor(
        "s"
    )  # the first settles the order
)
TAGS = st.lists(
    st.lists(st.sampled_from(["app", "bug", "größe", "v2"]), min_size=1, max_size=3), max_size=8
).map(lambda some: [["app", "bug"], ["bug"], *some])


def column_of(cells):
    """As a CSV file gives them."""
    pd.DataFrame({"cells": cells, "other": "x"}).to_csv("cells.csv", index=False)
    return Column.of("cells", [read_table("cells.csv", ReadOptions(expected=["cells"]))])


def days_of(times):
    return ((times - pd.Timestamp(0)) / pd.Timedelta(days=1)).to_numpy()


@SEEDED
@given(MOMENTS)
@pytest.mark.parametrize("zone", ["UTC", "Europe/London", "America/St_Johns", "Asia/Kathmandu"])
@pytest.mark.parametrize("form", [None, "%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y %H:%M:%S %z"])
def test_a_time_with_a_zone_keeps_its_clock_and_its_instant(zone, form, moments):
    times = moments.tz_localize("UTC").tz_convert(zone)
    column = column_of(times.strftime(form) if form else times)
    assert holds_dates(column, LATEST_RULES)
    np.testing.assert_allclose(read_dates(column).local, days_of(times.tz_localize(None)), rtol=0, atol=1e-8)
    np.testing.assert_allclose(read_order(column, LATEST_RULES), days_of(moments), rtol=0, atol=1e-8)


@SEEDED
@given(MOMENTS)
@pytest.mark.parametrize(
    ("period", "form"),
    [
        *((period, None) for period in "QMW"),
        ("Q", "Q%q %Y"),
        ("M", "%m.%Y"),
        ("M", "%Y.%m"),
        ("M", "%Y%m"),
        ("M", "%YM%m"),
        ("D", "%d%m%Y"),
        ("D", "%m%d%Y"),
        ("s", "%Y%m%d%H%M%S"),
    ],
)
def test_a_period_is_the_time_at_which_it_starts(period, form, moments):
    periods = moments.to_period(period)
    column = column_of(periods.strftime(form) if form else periods)
    np.testing.assert_allclose(
        read_order(column, LATEST_RULES), days_of(periods.start_time), rtol=0, atol=1e-8
    )


@SEEDED
@given(MOMENTS)
@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_a_count_since_1970_is_a_time_only_where_times_are_meant(unit, moments):
    column = column_of(moments.as_unit(unit).asi8)
    np.testing.assert_allclose(read_order(column, LATEST_RULES), days_of(moments), rtol=0, atol=1e-8)
    assert not holds_numeric_dates(column, LATEST_RULES)


@SEEDED
@given(st.lists(st.timedeltas(timedelta(days=-9), timedelta(days=999)), max_size=6))
@pytest.mark.parametrize(
    "spell", [str, lambda one: str(pd.Timedelta(one)), lambda one: pd.Timedelta(one).isoformat()]
)
def test_a_duration_is_its_seconds(spell, durations):
    durations = [timedelta(days=2), *durations]
    column = column_of(list(map(spell, durations)))
    assert column.is_quantity(LATEST_RULES)
    np.testing.assert_allclose(column.numbers(), [one.total_seconds() for one in durations], atol=1e-5)


@SEEDED
@given(TAGS)
@pytest.mark.parametrize(
    "spell",
    [
        *(mark.join for mark in ("|", "; ", ",", " ", "#")),
        str,
        json.dumps,
        lambda tags: str(np.array(tags)),
        lambda tags: tags[0] if len(tags) == 1 else json.dumps({"choices": tags}),
    ],
)
def test_a_list_of_tags_has_those_tags(spell, lists):
    tags = Tags(column_of(list(map(spell, lists))), LATEST_RULES)
    assert {name: tags.flags(name).tolist() for name in tags.names} == {
        name: [name in one for one in lists] for one in lists for name in one
    }


@SEEDED
@given(st.integers(3, 40), st.integers(0, 99))
@pytest.mark.parametrize(
    "spell",
    [str, lambda row: str(row.tolist()), lambda row: str(list(row)), lambda row: str(tuple(row.tolist()))],
)
@pytest.mark.parametrize("dtype", [int, bool, float])
def test_a_vector_keeps_its_places(dtype, spell, size, seed):
    marks = np.random.default_rng(seed).integers(2, size=(5, size)).astype(dtype)
    column = column_of([*map(spell, marks), None])
    np.testing.assert_array_equal(vectors_of(column, needs_brackets=True), [*marks, [np.nan] * size])
    assert Tags(column, LATEST_RULES).flags(str(size - 1))[:5].tolist() == marks[:, -1].tolist()


TEXTS = st.lists(
    st.text("ab ,;\"'ü", min_size=1, max_size=8).map(lambda text: f"{text}x".strip()), min_size=3, max_size=9
)


@settings(SEEDED, max_examples=60)
@given(TEXTS)
@pytest.mark.parametrize("quoting", [None, csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_a_tsv_gives_its_texts_whether_it_quotes_or_not(quoting, texts):
    texts = [*texts, "a tab\tand\ntwo lines"] if quoting is not None else texts
    frame = pd.DataFrame({"label": "yes", "text": texts})
    if quoting is None:
        Path("texts.tsv").write_text(
            "label\ttext\n" + "".join(f"yes\t{text}\n" for text in texts), encoding="utf-8"
        )
    else:
        frame.to_csv("texts.tsv", sep="\t", index=False, quoting=quoting)
    assert read_table("texts.tsv", ReadOptions(expected=["text"]))["text"].tolist() == texts


ROWS = pd.DataFrame(
    {"text": ["a, b", 'say "hi"', "größe\u2028two"], "code": ["007", None, "x"], "price": [1.5, np.nan, 3.0]}
)


@pytest.mark.parametrize(
    "save",
    [
        lambda: ROWS.to_json(orient="records", lines=True).encode(),
        lambda: (
            ROWS.to_json(orient="records", lines=True, force_ascii=False)
            .replace("\n", "\r\n\r\n")
            .encode("utf-8-sig")
        ),
        lambda: ROWS.to_json(orient="records", indent=2).encode("utf-16"),
        lambda: gzip.compress(ROWS.to_json(orient="records").encode()),
        lambda: "\n".join(
            json.dumps(row.dropna().to_dict(), indent=1) for _, row in ROWS.iterrows()
        ).encode(),
        lambda: "\n".join(json.dumps(row.to_dict()) for _, row in ROWS.iterrows()).encode(),
    ],
)
def test_json_gives_the_table_that_a_csv_does(save):
    Path("rows.json").write_bytes(save())
    ROWS.to_csv("rows.csv", index=False)
    found, expected = (read_table(name).reset_index(drop=True) for name in ("rows.json", "rows.csv"))
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"a": 1}\n{"a": 2}\n{"a": ', "line 3 starts no valid JSON"),
        ('{"a": 1}\n7\n', "row 2 is no JSON object"),
        (ROWS.to_json(), 'orient="records"'),
    ],
)
def test_other_json_is_named(content, message):
    Path("rows.jsonl").write_text(content)
    with pytest.raises(InputError, match=message):
        read_table("rows.jsonl")


def test_a_stored_run_keeps_its_features_in_utc():
    days = pd.date_range("2024-06-01", periods=60, tz="Europe/London")
    frame = pd.DataFrame({"day": days, "y": np.sin(np.arange(60))})
    now, before = (
        Table(frame, "y", rules=rules).examples.inputs[np.arange(60)][:, 1:8].argmax(axis=1)
        for rules in (4, 3)
    )
    assert ((now - before) % 7 == 1).all()


def test_tags_that_differ_only_by_case_get_a_warning(warned):
    tags = [["app"], ["App", "bill"], ["bill"], ["app", "bill"]] * 20
    assert len(Table(pd.DataFrame({"x": np.sin(range(80)), "y": tags}), "y").tasks) == 3
    assert "The tags 'App' and 'app' of 'y' are two tasks" in warned()


def test_a_comment_in_json_lines_is_named():
    Path("rows.jsonl").write_text('# exported\n{"x": 1, "y": 2}\n')
    with pytest.raises(InputError, match="line 1 starts no valid JSON"):
        Table("rows.jsonl", "y").load()
