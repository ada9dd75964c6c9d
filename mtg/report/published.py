"""Published results and groupings, always apart from what was measured and with their caveat."""

from collections.abc import Sequence
from typing import Any

from mtg.errors import InputError
from mtg.grouping import Grouping
from mtg.grouping.published import NAMES, SOURCE, published_grouping, published_results
from mtg.report.phrases import TOTAL_ERROR, number
from mtg.report.table import TextTable
from mtg.studies.stored import StoredRun


def published_rows(runs: Sequence[StoredRun]) -> list[dict[str, Any]]:
    """The results on the runs' benchmark, at each K that they have."""
    sizes = sorted({run.results["groups"] for run in runs})
    rows = [row for groups in sizes for row in published_results(runs[0].data["benchmark"], groups)]
    return list({(row["method"], row["groups"]): row for row in rows}.values())


def caveat(runs: Sequence[StoredRun]) -> str:
    stated = [run.data["differences"] for run in runs]
    if all(run.data["comparable"] for run in runs):
        if None in stated:
            return "The data and the split are the published ones; the hardware differs, and the recipe may."
        return "The data, the backbone and the recipe are the published ones; the hardware differs."
    differences = dict.fromkeys(text.rstrip(".") for texts in stated for text in texts or ())
    if differences:
        return f"These results are not comparable with ours. What differs: {'; '.join(differences)}."
    return (
        "These results are not comparable with ours, which did not use the published data, split and recipe."
    )


def published_table(runs: Sequence[StoredRun]) -> TextTable | None:
    rows = published_rows(runs)
    columns = {
        "Method": [row["method"] for row in rows],
        "K": [row["groups"] for row in rows],
        "Total error": [number(row["total_error"], ".2f") for row in rows],
        "Mean error %": [number(row["total_error"] / len(runs[0].tasks), ".2f") for row in rows],
        "Gain %": [number(row["gain"], "+.2f") for row in rows],
        "RTX 4090 hours": [number(row["gpu_hours"], ".2f") for row in rows],
    }
    return (
        TextTable.of(
            "Published, on all of CelebA", columns, f"{caveat(runs)} {TOTAL_ERROR} Source: {SOURCE}."
        )
        if rows
        else None
    )


def published_groupings(run: StoredRun) -> dict[str, Grouping]:
    """Those of the run's tasks and K, by method."""
    try:
        groupings = {name.upper(): published_grouping(name, run.results["groups"]) for name in NAMES}
        groupings["HOA"].check(run.tasks)
    except InputError:
        return {}
    return groupings
