"""The plots of `scripts/benchmark few_for_many`, each drawn from its study's table."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter


def stch_set(table: pd.DataFrame, figure: Figure) -> None:
    """Plot the default's result divided by the published one, on the problems whose tables can be reproduced."""
    figure.set_size_inches(9, 3.6)
    panels = figure.subplots(1, 2, sharey=True)
    layouts = (("convex", "objectives", "m"), ("mixed-nonlinear", "noise", "σ"))
    for axes, (problem, column, symbol) in zip(panels, layouts, strict=True):
        rows = table[(table.problem == problem) & (table.recipe == "default")]
        for value, line in rows.groupby(column):
            ratio = line.worst / line.published_worst
            spread = line.worst_sd / line.published_worst
            axes.errorbar(line.solutions, ratio, spread, marker="o", capsize=3, label=f"{symbol} = {value:g}")
        axes.axhline(1, color="0.6", label="published")
        axes.set(
            xlabel="K", xticks=rows.solutions.unique(), title=f"{problem}, {rows.runs.max()} runs ± s.d."
        )
        axes.legend()
    panels[0].set(ylabel="worst value ÷ published", ylim=(0, 1.05))


def smoothing(table: pd.DataFrame, figure: Figure) -> None:
    """Plot the worst value at each μ beside the published one."""
    axes = figure.subplots()
    places = np.arange(len(table))
    axes.bar(places - 0.2, table.worst, 0.4, yerr=table.worst_sd, label=f"mtg, {table.runs[0]} runs ± s.d.")
    axes.bar(places + 0.2, table.published_worst, 0.4, color="0.7", label="published")
    axes.set_xticks(places, table.mu.astype(str))
    axes.set(xlabel="μ", ylabel="worst value", title="Convex, m = 1,024, K = 5, the paper's recipe")
    axes.legend()


def preferences(table: pd.DataFrame, figure: Figure) -> None:
    """Plot the worst value of the preferred objectives and of the others, as the preference grows."""
    axes = figure.subplots()
    for name, label in (("preferred", "the 32 preferred objectives"), ("others", "the other 96")):
        axes.errorbar(table.factor, table[name], table[f"{name}_sd"], marker="o", capsize=3, label=label)
    axes.set(xscale="log", yscale="log", xlabel="ratio of preferences", ylabel="worst value")
    axes.set_title(f"Convex, m = 128, K = 3, {table.runs[0]} runs ± s.d.")
    axes.set_xticks(table.factor, table.factor)
    axes.minorticks_off()
    axes.set_yticks([0.05, 0.1, 0.2, 0.5, 1], ["0.05", "0.1", "0.2", "0.5", "1"])
    axes.legend()


def sweep(table: pd.DataFrame, figure: Figure) -> None:
    """Plot each method's worst and average value as K grows."""
    figure.set_size_inches(9, 3.8)
    for axes, name in zip(figure.subplots(1, 2), ("worst", "average"), strict=True):
        for method, rows in table.groupby("method", sort=False):
            axes.plot(rows.solutions, rows[name], marker=".", label=method)
        rows = table[table.method == "stch-set"]
        axes.plot(rows.solutions, rows[f"published_{name}"], "kx", label="stch-set, published")
        axes.set(yscale="log", xlabel="K", ylabel=f"{name} value")
    axes.legend(fontsize="small")
    figure.suptitle(f"Convex, m = 128, the default recipe, mean of {table.runs[0]} runs")


def scale(table: pd.DataFrame, figure: Figure) -> None:
    """Plot the CPU time as m grows, beside a line that is proportional to m."""
    axes = figure.subplots()
    axes.loglog(table.objectives, table.seconds, "o", label="measured")
    rate = np.exp(np.log(table.seconds / table.objectives).mean())
    axes.plot(table.objectives, rate * table.objectives, color="0.6", label="proportional to m")
    axes.set_xticks(table.objectives, [f"{m:,}" for m in table.objectives])
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set(xlabel="m", ylabel="CPU seconds", title="Convex, K = 20, the default recipe")
    axes.legend()


def radar(table: pd.DataFrame, figure: Figure) -> None:
    """Plot a spoke for each objective, ordered by the solution that serves it. The centre is best."""
    figure.set_size_inches(9, 6.4)
    values = table.to_numpy()
    values = values[values.argmin(1).argsort(kind="stable")]
    assignment = values.argmin(1)
    angles = np.linspace(0, 2 * np.pi, len(values), endpoint=False)
    panels = [(name, values[:, k], assignment == k) for k, name in enumerate(table.columns)]
    panels.append(("best of the five", values.min(1), assignment >= 0))
    for place, (title, radii, served) in enumerate(panels, 1):
        axes = figure.add_subplot(2, 3, place, polar=True)
        radii = np.log10(radii.clip(1e-4))
        axes.fill(angles, radii, facecolor="0.88", edgecolor="0.6", linewidth=0.6)
        axes.scatter(angles[served], radii[served], 12, [f"C{k}" for k in assignment[served]], zorder=3)
        axes.set(title=title, xticks=[], ylim=(-5, np.log10(values.max())))
        axes.set_yticks([-4, -2, 0], ["≤ 0.0001", "0.01", "1"], fontsize="x-small")


PLOTS = {
    "stch-set": stch_set,
    "smoothing": smoothing,
    "preferences": preferences,
    "sweep": sweep,
    "scale": scale,
    "radar": radar,
}


def draw(study: str, table: pd.DataFrame, path: Path) -> None:
    """Save the study's plot, if it has one."""
    if study not in PLOTS:
        return
    figure = Figure((6, 3.6), layout="constrained")
    PLOTS[study](table, figure)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
