"""A comparison's figures with one row per task: its gain, and whom it stays with across seeds."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform

from mtg.report.plots.plot import (
    BLUE,
    GREY,
    INK,
    MOST_NAMES,
    RED,
    SHADES,
    Plot,
    name_rows,
    rows_height,
    short,
)
from mtg.studies.entries import MethodRuns, find
from mtg.studies.stored import Role
from mtg.studies.study import Study
from mtg.studies.verdict import co_occurrence

_MOST_ANNOTATED = 12
_MOST_CLUSTERED = 300


def evidence_plots(study: Study) -> Iterator[Plot]:
    verdict = study.verdict
    if verdict.best is not verdict.best.naive and study.task_gains(verdict.best).notna().any(axis=None):
        yield _task_gains(study, verdict.best)
    if verdict.learned is not None and len(verdict.learned.runs) > 1:
        yield _together(verdict.learned)


def _task_gains(study: Study, best: MethodRuns) -> Plot:
    gains = study.task_gains(best)
    means = gains.mean().dropna().sort_values(ascending=False)
    places, many = np.arange(len(means)), len(means) > MOST_NAMES
    random = None if many or best.is_baseline else find(study.entries, Role.CHANCE, best.groups)

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        if many:
            for side, colour in ((means.clip(lower=0), BLUE), (means.clip(upper=0), RED)):
                axes.fill_betweenx(places, side, step="mid", color=colour, linewidth=0, rasterized=True)
        else:
            deviations = gains.std()[means.index].fillna(0)
            axes.barh(places, means, 0.62, color=["#7db4d8" if gain >= 0 else "#eba777" for gain in means])
            axes.hlines(places, means - deviations, means + deviations, color=INK, linewidth=1)
        if random:
            drawn = study.task_gains(random).mean()[means.index]
            axes.plot(drawn, places, "o", color=GREY, mfc="white", label="random groupings")
            figure.legend(loc="outside upper right")
        axes.axvline(0, color=GREY, linewidth=1)
        axes.use_sticky_edges = False
        axes.set(xlabel="Gain over naive MTL in %", ylim=(len(means) - 0.5, -0.5))
        axes.grid(axis="x")
        name_rows(axes.yaxis, list(means.index), "by gain")

    caption = f"The part of naive MTL's test error, or else of its loss, that {best} removes"
    caption += "." if many or len(best.runs) < 2 else ", ± s.d. over seeds."
    return Plot("task_gain", "Who gains", caption, rows_height(len(means), 1.3), draw)


def _together(learned: MethodRuns) -> Plot:
    serving = learned.by_task("group")
    step = -(-serving.shape[1] // _MOST_CLUSTERED)
    together = co_occurrence(serving.iloc[:, ::step])
    order = leaves_list(linkage(squareform(1 - together.to_numpy()), "average"))
    together, seeds, tasks = together.iloc[order, order], len(learned.runs), len(together)

    def draw(figure: Figure) -> None:
        axes, counts = figure.subplots(), seeds * together.to_numpy()
        mesh = axes.imshow(counts, cmap=SHADES, vmin=0, vmax=seeds, aspect="auto", interpolation="nearest")
        if tasks <= _MOST_ANNOTATED:
            for (row, column), count in np.ndenumerate(counts):
                colour = "white" if count > 0.7 * seeds else INK
                axes.text(
                    column,
                    row,
                    f"{count:.0f}",
                    ha="center",
                    va="center_baseline",
                    size=8,
                    color=colour,
                    in_layout=False,
                )
        size = 8 if tasks <= 20 else 6
        name_rows(axes.yaxis, list(together.index), "clustered", size=size)
        name_rows(axes.xaxis, list(together.index), "clustered", size=size, rotation=90)
        axes.spines[:].set_visible(False)
        if tasks > _MOST_ANNOTATED:
            figure.colorbar(mesh, label="Seeds", aspect=30, ticks=[0, seeds]).outline.set_visible(False)

    longest = max(len(short(task)) for task in together.index) if tasks <= MOST_NAMES else 0
    caption = f"On how many of {seeds} seeds {learned} puts two tasks together. Dark blocks are stable."
    caption += f" One task in {step} is shown." if step > 1 else ""
    return Plot(
        "together",
        "Who stays together",
        caption,
        (2.7 if tasks <= _MOST_ANNOTATED else 3.7) + 0.06 * longest,
        draw,
    )
