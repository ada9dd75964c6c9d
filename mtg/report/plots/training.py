"""A run's figures over time: the soft assignment, both μ and the validation loss."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mtg.report.plots.plot import (
    BLUE,
    FAINT,
    GREY,
    INK,
    RED,
    SHADES,
    Plot,
    name_rows,
    plain_log_ticks,
    rows_height,
)
from mtg.report.plots.tasks import group_order
from mtg.studies.stored import StoredRun

_MOST_PANELS = 5
_MOST_VECTOR_CELLS = 150


def training_plots(run: StoredRun) -> Iterator[Plot]:
    history = run.results.get("history") or []
    history, per_epoch = _placed(history)
    weighted = [entry for entry in history if entry.get("assignment")]
    if weighted and run.has_margins:
        yield _assignment(run, weighted)
    if history:
        yield _curves(history, per_epoch, run.results.get("best_epoch"), run.results["monitor"])


def _placed(history: list[dict[str, Any]]) -> tuple[list[dict[str, Any]], int]:
    """The entries, with those of one epoch spread over it, and the most that an epoch has."""
    epochs = pd.Series([entry["epoch"] for entry in history], dtype=float)
    earlier = epochs.groupby(epochs).cumcount()
    most = 1 + max(earlier, default=0)
    return [
        entry | {"epoch": place} for entry, place in zip(history, epochs + earlier / most, strict=True)
    ], most


def _assignment(run: StoredRun, history: list[dict[str, Any]]) -> Plot:
    order, serving = group_order(run)
    weights = np.array([epoch["assignment"] for epoch in history], dtype=float)[:, order]
    sums = np.nansum(weights, axis=2, keepdims=True)
    fractions = (weights / np.where(sums > 0, sums, np.nan)).T  # model, task, epoch
    epochs = np.array([epoch["epoch"] for epoch in history])
    edges = np.concatenate([[epochs[0] - 0.5], (epochs[1:] + epochs[:-1]) / 2, [epochs[-1] + 0.5]])
    if len(fractions) <= _MOST_PANELS:
        panels = {f"Model {model}": fraction for model, fraction in enumerate(fractions)}
    else:
        panels = {"The model that serves it in the end": fractions[serving, np.arange(len(order))]}

    def draw(figure: Figure) -> None:
        row = figure.subplots(1, len(panels), squeeze=False)[0]
        for axes, (title, fraction) in zip(row, panels.items(), strict=True):
            rasterized = fraction.size > _MOST_VECTOR_CELLS
            mesh = axes.pcolormesh(
                edges,
                np.arange(len(order) + 1) - 0.5,
                fraction,
                cmap=SHADES,
                vmin=0,
                vmax=1,
                rasterized=rasterized,
            )
            axes.set(ylim=(len(order) - 0.5, -0.5), yticks=[])
            axes.set_title(title, y=1, size=8)
            axes.xaxis.set_major_locator(MaxNLocator(max(2, 8 // len(panels)), integer=True, min_n_ticks=1))
            axes.spines[:].set_visible(False)
        row[len(row) // 2].set_xlabel("Epoch")
        name_rows(row[0].yaxis, list(run.margins.index[order]), "by group")
        figure.colorbar(
            mesh,
            ax=row,
            label="The task's weight",
            aspect=10 * figure.get_figheight(),
            ticks=[0, 0.5, 1],
        ).outline.set_visible(False)

    caption = "How each task divides its weight among the models. A row turns dark where the task settles."
    return Plot("assignment", "The soft assignment", caption, rows_height(len(order), 1.3), draw)


def _curves(
    history: list[dict[str, Any]], per_epoch: int, best_epoch: int | None, monitor: str | None
) -> Plot:
    epochs, loss, outer, inner = (
        np.array([epoch.get(name) for epoch in history], dtype=float)
        for name in ("epoch", "val_loss", "mu", "inner_mu")
    )
    smoothings = [
        curve
        for curve in ((outer, "outer μ", "--", INK), (inner, "inner μ", "-", RED))
        if (curve[0] > 0).any()
    ]
    marker = "o" if len(history) <= 20 else ""

    def draw(figure: Figure) -> None:
        top, *below = figure.subplots(1 + bool(smoothings), sharex=True, squeeze=False)[:, 0]
        top.plot(epochs, loss, color=BLUE, marker=marker, ms=3)
        top.set_ylabel("Validation loss")
        top.locator_params(axis="y", nbins=4)
        if best_epoch is not None and per_epoch > 1:
            end = best_epoch + 1 - 1 / per_epoch
            top.axvspan(best_epoch, end, color=FAINT, label=f"kept: in epoch {best_epoch}")
        elif best_epoch is not None:
            top.axvline(best_epoch, color=GREY, linewidth=1, linestyle=":", label=f"kept: epoch {best_epoch}")
        for axes in below:
            for values, label, dashes, colour in smoothings:
                axes.plot(
                    epochs,
                    np.where(values > 0, values, np.nan),
                    linestyle=dashes,
                    color=colour,
                    label=label,
                    marker=marker,
                    ms=3,
                )
            axes.set(yscale="log", ylabel="Smoothing")
            plain_log_ticks(axes.yaxis)
        for axes in figure.axes:
            axes.grid(axis="y")
        figure.axes[-1].set_xlabel("Epoch")
        top.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
        if smoothings or best_epoch is not None:
            figure.legend(loc="outside upper right", ncols=3)

    caption = "The validation loss" + (
        f". The metric “{monitor}” picked the epoch to keep."
        if monitor
        else ", which picks the epoch to keep."
    )
    if smoothings:
        caption += (
            " The two μ set how sharply training chooses. The lower the outer μ, the more weight the worst task "
            "gets. The lower the inner μ, the more each task keeps to its best model."
        )
    return Plot(
        "training",
        "Loss and smoothing" if smoothings else "Validation loss",
        caption,
        3.45 if smoothings else 2.4,
        draw,
    )
