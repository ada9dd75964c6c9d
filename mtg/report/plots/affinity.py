"""The probe's affinities, in the order of their dendrogram."""

import numpy as np
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import dendrogram, linkage
from scipy.spatial.distance import squareform

from mtg.grouping.affinities import Affinities, discount_hubs
from mtg.report.plots.plot import GREY, INK, MOST_NAMES, RED, SHADES, Plot, name_rows, rows_height
from mtg.studies.stored import StoredRun

_MOST_TASKS = 150


def affinity_plot(run: StoredRun, affinities: Affinities) -> Plot:
    """Draw the affinities beside their dendrogram, with its cut into K clusters. Of many tasks, it draws a sample."""
    count = min(len(run.tasks), _MOST_TASKS)
    shown = np.linspace(0, len(run.tasks) - 1, count).round().astype(int)
    matrix = affinities.matrix(shown)
    clustered = discount_hubs(matrix)
    merges = linkage(squareform(clustered.max() - clustered, checks=False), "average")
    tree = dendrogram(merges, no_plot=True)
    order = tree["leaves"]
    groups = run.metrics["test"]["group"].to_numpy()[shown][order]
    lowest = merges[0, 2] - 0.1 * (merges[-1, 2] - merges[0, 2]) - 1e-12
    heights = [lowest, *merges[:, 2]]
    last_kept = max(count - run.results["groups"], 0)
    cut = np.mean(heights[last_kept : last_kept + 2])
    between_tasks = matrix[np.ix_(order, order)]
    np.fill_diagonal(between_tasks, np.nan)

    def draw(figure: Figure) -> None:
        axes, beside = figure.subplots(1, 2, width_ratios=[3, 1], sharey=True)
        image = axes.imshow(between_tasks, cmap=SHADES, vmin=0, aspect="auto", interpolation="none")
        name_rows(axes.yaxis, [run.tasks[task] for task in shown[order]], "as the dendrogram has them")
        axes.set_xticks(*([range(count), groups] if count <= MOST_NAMES // 2 else [[]]))
        axes.set_xlabel("The same tasks" + (", by their groups" if count <= MOST_NAMES // 2 else ""))
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
        for places, levels in zip(tree["icoord"], tree["dcoord"], strict=True):
            # SciPy puts the leaves at 5, 15, 25 and so on.
            colour = INK if max(levels) < cut else GREY
            beside.plot(np.maximum(levels, lowest), np.divide(places, 10) - 0.5, color=colour, linewidth=0.8)
        beside.axvline(cut, color=RED, linestyle="--", linewidth=1)
        beside.set_axis_off()
        figure.colorbar(image, ax=axes, location="top", label="Affinity", aspect=30).outline.set_visible(
            False
        )

    caption = (
        "How much each pair of tasks reads the same evidence, as the probe measured it. The dashed line cuts the "
        "dendrogram into K clusters. Training starts from those, and may still move a task."
    )
    if count < len(run.tasks):
        caption += f" It shows {count} of the {len(run.tasks):,} tasks."
    return Plot("affinity", "Which tasks are alike", caption, rows_height(count, 1.7), draw)
