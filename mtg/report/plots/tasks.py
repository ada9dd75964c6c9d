"""A run's figures with one row per task: the loss matrix, the margins, and the gain over a constant."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from mtg.report.phrases import number
from mtg.report.plots.plot import (
    BLUE,
    FAINT,
    GREY,
    INK,
    MOST_NAMES,
    RED,
    SHADES,
    Plot,
    name_rows,
    rows_height,
)
from mtg.studies.statistics import CLEAR_MARGIN
from mtg.studies.stored import StoredRun

_MOST_ANNOTATED_MODELS = 6


def group_order(run: StoredRun) -> tuple[np.ndarray, np.ndarray]:
    """The tasks' positions, ordered by group, and their groups in that order."""
    serving = run.metrics["test"]["group"].to_numpy()
    order = np.argsort(serving, kind="stable")
    return order, serving[order]


def loss_matrix(run: StoredRun) -> Plot:
    order, serving = group_order(run)
    losses, (tasks, models) = run.losses[order], run.losses.shape
    lowest = np.fmin.reduce(losses, axis=1, keepdims=True)
    excess = losses - lowest
    has_rivals = bool((excess > 0).any())
    palest = max(np.quantile(excess[excess > 0], 0.75), 0.01 * np.nanmean(lowest)) if has_rivals else 1.0

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        mesh = axes.pcolormesh(
            range(models),
            range(tasks),
            excess,
            cmap=SHADES.reversed(),
            vmin=0,
            vmax=palest,
            rasterized=tasks > MOST_NAMES,
        )
        for model in np.unique(serving):
            corner, height = (model - 0.5, np.argmax(serving == model) - 0.5), np.sum(serving == model)
            axes.add_patch(
                Rectangle(
                    corner,
                    1,
                    height,
                    fill=False,
                    edgecolor=INK,
                    linewidth=2 if models < 20 else 0.5,
                    clip_on=False,
                    zorder=3,
                )
            )
        if tasks <= MOST_NAMES and models <= _MOST_ANNOTATED_MODELS:
            for (row, model), loss in np.ndenumerate(losses):
                colour = "white" if excess[row, model] < 0.27 * palest else INK
                weight = "bold" if model == serving[row] else "normal"
                text = number(loss, "#.3g" if loss >= 10 else ".4f" if models <= 4 else ".3f")
                axes.text(
                    model,
                    row,
                    text,
                    ha="center",
                    va="center_baseline",
                    size=8,
                    color=colour,
                    weight=weight,
                    in_layout=False,
                )
        axes.set(xlim=(-0.5, models - 0.5), ylim=(tasks - 0.5, -0.5), xlabel="Model")
        axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
        axes.spines[:].set_visible(False)
        axes.tick_params(length=0)
        name_rows(axes.yaxis, list(run.margins.index[order]), "by group")
        if has_rivals:
            figure.colorbar(
                mesh,
                label="Above the task's best",
                extend="max",
                ticks=MaxNLocator(4),
                aspect=10 * figure.get_figheight(),
            ).outline.set_visible(False)

    marked = "the model of its group" if run.blend else "the model that serves it"
    caption = f"Each task's validation loss under each model. The outline marks {marked}"
    caption += "; a blank pair was never trained." if np.isnan(losses).any() else ", and darker is better."
    return Plot("loss_matrix", "The loss matrix", caption, rows_height(tasks, 1.1), draw)


def margins(run: StoredRun) -> Plot:
    rows = run.margins.iloc[group_order(run)[0]].dropna(subset="loss").query("judged")
    rows = rows if len(rows) <= MOST_NAMES else rows.sort_values("loss", ascending=False)
    many, places, reach = len(rows) > MOST_NAMES, np.arange(len(rows)), CLEAR_MARGIN * rows["standard_error"]

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        axes.axvline(0, color=GREY, linewidth=1, zorder=2.1)
        axes.hlines(
            places,
            rows["loss"] - reach,
            rows["loss"] + reach,
            color=FAINT if many else GREY,
            linewidth=1,
            rasterized=many,
        )
        for chosen, label, marker, colour in (
            (rows["clear"], "clear", "o", BLUE),
            (~rows["clear"], "close call", "D", RED),
        ):
            if chosen.any():
                axes.plot(
                    rows["loss"][chosen],
                    places[chosen],
                    marker,
                    color=colour,
                    label=label,
                    ms=2 if many else 5,
                    rasterized=many,
                )
        axes.set(xlabel="Next best model's extra loss", ylim=(len(rows) - 0.5, -0.5))
        axes.locator_params(axis="x", nbins=5)
        axes.grid(axis="x")
        name_rows(axes.yaxis, list(rows.index), "by margin")
        figure.legend(loc="outside upper right", ncols=2)

    caption = (
        f"Each task's extra validation loss with its next best model, ± {CLEAR_MARGIN} standard errors. "
        "A clear margin shows that the models specialised, not that no other grouping would do."
    )
    return Plot("margins", "How firm each choice is", caption, rows_height(len(rows), 1.1), draw)


def against_constant(run: StoredRun) -> Iterator[Plot]:
    test = run.metrics["test"].sort_values("group", kind="stable")
    classes, numbers = test.dropna(subset="accuracy"), test.dropna(subset="r2")
    if len(classes):
        scores = 100 * classes[["accuracy", "majority_accuracy"]].set_axis(
            ["run", "constant"], axis="columns"
        )
        yield _dumbbells("accuracy", scores, "Test accuracy in %", "majority class")
    if len(numbers):
        yield _dumbbells("r2", pd.DataFrame({"run": numbers["r2"], "constant": 0.0}), "Test R²", "mean")


def _dumbbells(name: str, scores: pd.DataFrame, quantity: str, constant: str) -> Plot:
    many = len(scores) > MOST_NAMES
    scores, places = scores.sort_values("run", ascending=False) if many else scores, np.arange(len(scores))

    def draw(figure: Figure) -> None:
        axes, size = figure.subplots(), 2 if many else 6
        if not many:
            axes.hlines(places, scores["constant"], scores["run"], color="#c3cad2", linewidth=1.5)
        axes.plot(
            scores["constant"],
            places,
            "|",
            color=GREY,
            ms=1.7 * size,
            mew=1.5,
            label=constant,
            rasterized=many,
        )
        axes.plot(scores["run"], places, "o", color=BLUE, ms=size, label="this run", rasterized=many)
        axes.set(xlabel=quantity, ylim=(len(scores) - 0.5, -0.5))
        axes.grid(axis="x")
        name_rows(axes.yaxis, list(scores.index), "best first")
        figure.legend(loc="outside upper right", ncols=2)

    caption = f"{quantity}, beside that of always answering the {constant}."
    return Plot(name, f"Against the {constant}", caption, rows_height(len(scores), 1.1), draw)
