"""A figure with its words, and the one style that all figures share."""

import base64
import io
import logging
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.axis import Axis
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from mtg.files.storage import replacing
from mtg.report.table import printable

log = logging.getLogger(__name__)

# Okabe and Ito's colours, which colour-blind readers can tell apart. Shape always repeats what colour says.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#1f2933")
MARKERS = "osD^vP<X>*hp"
BLUE, RED, INK, GREY, FAINT = COLOURS[0], COLOURS[1], "#1f2933", "#66717e", "#e4e7eb"
SHADES = LinearSegmentedColormap.from_list("shades", ["#f3f7fb", "#9cc5e3", "#0b5c8f"]).with_extremes(
    bad="white"
)

WIDTH = 4.8  # inches: legible on a phone, and a column of a paper
MOST_NAMES = 40
_LONGEST_NAME = 24
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 9,
    "text.parse_math": False,
    "text.color": INK,
    "axes.labelcolor": GREY,
    "axes.edgecolor": "#c3cad2",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": FAINT,
    "xtick.color": "#c3cad2",
    "ytick.color": "#c3cad2",
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "legend.frameon": False,
    "legend.handletextpad": 0.4,
    "legend.columnspacing": 1.2,
    "lines.markersize": 5,
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
}


@dataclass(frozen=True)
class Plot:
    """`draw` fills a figure that is `height` inches high. `name` is the saved file's."""

    name: str
    title: str
    caption: str
    height: float
    draw: Callable[[Figure], None]

    def inline_svg(self) -> str:
        svg = self._render("svg").decode()
        return re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :])  # ids would repeat across figures

    def data_url(self) -> str:
        """For an <img>, since a notebook may strip an inline SVG."""
        return f"data:image/svg+xml;base64,{base64.b64encode(self._render('svg')).decode()}"

    def save(self, folder: Path, suffix: str) -> Path:
        path = folder / f"{self.name}.{suffix}"
        with replacing(path) as scratch:
            scratch.write_bytes(self._render(suffix))
        return path

    def _render(self, suffix: str) -> bytes:
        file, style = io.BytesIO(), _STYLE | {"svg.hashsalt": self.name}
        blank = ["Date", "Creator", "Format", "Type"] if suffix == "svg" else ["CreationDate"]
        with matplotlib.style.context(["default", style]), warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", "Glyph .* missing")
            figure = Figure(figsize=(WIDTH, self.height), layout="constrained")
            self.draw(figure)
            figure.savefig(file, format=suffix, metadata=dict.fromkeys(blank))
        if suffix == "pdf" and any("Glyph" in str(warning.message) for warning in caught):
            log.warning("The PDF font lacks some letters of %s.pdf. An SVG shows them all.", self.name)
        return file.getvalue()


def short(name: str) -> str:
    """Keep both ends of a long name, since names often differ only at the end."""
    text, half = printable(name), _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[: half - 1]}…{text[-half:]}"


def rows_height(rows: int, around: float = 0.9) -> float:
    """The height of a figure with a row for each name, or of one with too many to name."""
    return around + (max(rows, 3) * (0.24 if rows <= 20 else 0.17) if rows <= MOST_NAMES else 2.8)


def name_rows(axis: Axis, names: Sequence[str], order: str, **text: Any) -> None:
    """Put the names at 0, 1, ... or, with too many, say how they are ordered."""
    named = len(names) <= MOST_NAMES
    axis.set_ticks(
        range(len(names)) if named else [], [short(name) for name in names] if named else [], **text
    )
    axis.set_tick_params(length=0)
    if not named:
        axis.set_label_text(f"{len(names):,} tasks, {order}")


def plain_log_ticks(axis: Axis, text: Callable[[float], str] = "{:g}".format) -> None:
    """Ticks of a log axis as plain numbers. The usual ones need math text, which is switched off."""
    low, high = sorted(axis.get_view_interval())
    steps = [1.0] if high > 100 * low else [1.0, 2.0, 5.0] if high > 6 * low else [1, 1.5, 2, 3, 4, 5, 7]
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: text(value)))
