"""A comparison's figures with a mark for each method: its seeds, and its error against K and cost."""

from collections.abc import Iterator
from itertools import chain, cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mtg.report.phrases import METRIC_NAMES, quantity, shown_as
from mtg.report.plots.plot import BLUE, COLOURS, GREY, MARKERS, Plot, plain_log_ticks, short
from mtg.studies.stored import Role
from mtg.studies.study import Study

_BASELINE_MARKERS = {Role.ONE_MODEL: "s", Role.CHANCE: "o", Role.SINGLE_TASK: "^"}
_LEGEND_COLUMNS = 3


def method_plots(study: Study) -> Iterator[Plot]:
    metric = shown_as(study.entries[0].criterion)
    tests = [entry.total("test", metric) for entry in study.entries]
    summary = study.summary.assign(y=[test.mean() for test in tests], y_std=[test.std() for test in tests])
    yield _seeds(study, metric)
    if summary["groups"].nunique() > 1:
        yield _against_size(study, summary, metric)
    if len(counted := summary[summary["flops"] > 0]) > 1:
        yield _against_flops(study, counted, metric)
    if len(summary) > 1 and (summary["seconds"] > 0).all():
        yield _against_time(study, summary, metric)


def _seeds(study: Study, metric: str) -> Plot:
    ranking = study.verdict.ranking

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        for place, entry in enumerate(ranking):
            test, colour = entry.total("test", metric), GREY if entry.is_baseline else BLUE
            axes.plot(test, [place] * len(test), "o", color=colour, alpha=0.4, mew=0)
            axes.plot(test.mean(), place, "|", color=colour, ms=11, mew=2)
        axes.set_yticks(
            range(len(ranking)), [f"{short(entry.label)}, K = {entry.groups}" for entry in ranking]
        )
        axes.set(xlabel=f"Test {METRIC_NAMES[metric]}", ylim=(len(ranking) - 0.5, -0.5))
        axes.tick_params(axis="y", length=0)
        axes.locator_params(axis="x", nbins=6)
        axes.grid(axis="x")

    caption = (
        "A dot is a seed, and a bar their mean. Rows are ordered by validation data, and baselines are grey."
    )
    return Plot(
        "seeds",
        "Every run",
        caption,
        0.8 + max(len(ranking), 3) * (0.24 if len(ranking) <= 20 else 0.18),
        draw,
    )


def _against_size(study: Study, summary: pd.DataFrame, metric: str) -> Plot:
    summary = summary.sort_values("groups", kind="stable")
    sizes, same_size = list(summary["groups"].unique()), summary.groupby("groups")
    crowd = same_size["groups"].transform("size")
    shift = (same_size.cumcount() - (crowd - 1) / 2) * np.minimum(0.08, 0.6 / crowd)
    summary["x"] = summary["groups"].map(sizes.index) + shift

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        _draw_labels(axes, summary, metric, study, joined=True)
        axes.set_xticks(range(len(sizes)), map(str, sizes))
        axes.set(xlabel="K, the number of models", xlim=(-0.5, len(sizes) - 0.5))

    caption = "Mean ± s.d. over seeds; lower is better. Marks at one K are set slightly apart."
    return Plot("error_by_k", "Error against K", caption, _height(study), draw)


def _against_flops(study: Study, summary: pd.DataFrame, metric: str) -> Plot:
    summary = summary.assign(x=summary["flops"]).sort_values("x", kind="stable")

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        _draw_labels(axes, summary, metric, study, joined=True)
        axes.set(xscale="log", xlabel="FLOPs to answer one example")
        axes.set_xlim(summary["x"].min() / 1.4, summary["x"].max() * 1.4)
        plain_log_ticks(axes.xaxis, quantity)

    caption = "Mean ± s.d. over seeds. A grouping pays where it lies below one model of the same FLOPs."
    return Plot("error_by_flops", "Error against FLOPs", caption, _height(study), draw)


def _against_time(study: Study, summary: pd.DataFrame, metric: str) -> Plot:
    summary = summary.assign(x=summary["seconds"])

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        axes.errorbar(
            summary["x"],
            summary["y"],
            xerr=summary["seconds_std"].fillna(0),
            fmt="none",
            color="#c3cad2",
            linewidth=1,
        )
        _draw_labels(axes, summary, metric, study, joined=False)
        axes.set(xscale="log", xlabel="Seconds for a run, search included")
        axes.set_xlim(summary["x"].min() / 1.4, summary["x"].max() * 1.4)
        plain_log_ticks(axes.xaxis)

    caption = "A mark for each method and K, with ± s.d. over seeds. Lower and further left is better."
    return Plot("error_by_time", "Error against time", caption, _height(study), draw)


def _draw_labels(axes: Axes, summary: pd.DataFrame, metric: str, study: Study, *, joined: bool) -> None:
    """Draw each label's rows at `summary.x`, in a look that it keeps from one figure to the next."""
    roles = {entry.label: entry.role for entry in study.entries}
    others = sorted(
        (label for label, role in roles.items() if role not in _BASELINE_MARKERS),
        key=lambda label: label != study.reference,
    )
    colours = chain([BLUE], cycle(COLOURS[1:]))  # blue is the reference's alone
    looks: dict[str, dict[str, Any]] = {
        label: {
            "color": next(colours),
            "marker": MARKERS[place % len(MARKERS)],
            "zorder": 4 if place == 0 else 3,
        }
        for place, label in enumerate(others)
    }
    for label, role in roles.items():
        if role is Role.EQUAL_COST:
            looks[label] |= {"mfc": "white", "linestyle": "--"}
        elif marker := _BASELINE_MARKERS.get(role):
            looks[label] = {"color": GREY, "marker": marker, "mfc": "white", "linestyle": "--"}
    handles = []
    for label, look in looks.items():
        rows = summary[summary["method"] == label]
        spread = rows["y_std"].fillna(0)
        axes.vlines(
            rows["x"], rows["y"] - spread, rows["y"] + spread, color=look["color"], linewidth=1, alpha=0.5
        )
        line: dict[str, Any] = {"linewidth": 1} if joined and len(rows) > 1 else {"linestyle": "none"}
        handles += axes.plot(rows["x"], rows["y"], **look | line)
    axes.set_ylabel(f"Test {METRIC_NAMES[metric]}")
    axes.grid(axis="y")
    columns = _LEGEND_COLUMNS if max(map(len, looks)) <= 16 else 2
    axes.figure.legend(handles, map(short, looks), loc="outside lower center", ncols=columns, fontsize=8)


def _height(study: Study) -> float:
    return 2.9 + 0.18 * np.ceil(study.summary["method"].nunique() / _LEGEND_COLUMNS)
