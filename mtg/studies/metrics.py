"""The metrics of a kind of task, as `results.json` describes them."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class ColumnFormat:
    """How a metric is shown: times `scale`, in the format `style`."""

    heading: str
    scale: float
    style: str
    higher_is_better: bool | None


LOSS = ColumnFormat("Loss", 1, ".4f", higher_is_better=False)


@dataclass(frozen=True)
class KindMetrics:
    """
    Attributes:
        title: What tables call the kind.
        accuracy: The metric, from 0 to 1, whose complement is the error rate. None if there is none.
        summary_metrics: Those that Δm% averages.
        columns: By metric, in display order, with the loss last.
    """

    title: str
    accuracy: str | None
    summary_metrics: list[str]
    columns: dict[str, ColumnFormat]

    @classmethod
    def from_json(cls, kind: dict[str, Any]) -> "KindMetrics":
        columns: dict[str, ColumnFormat] = {}
        for name, column in kind["columns"].items():
            heading = column["heading"]
            if heading in (other.heading for other in columns.values()):  # one column would hide the other
                heading = f"{heading} ({name})"
            columns[name] = ColumnFormat(
                heading, column["scale"], column["style"], column["higher_is_better"]
            )
        columns.setdefault("loss", LOSS)
        for column in columns.values():
            format(0.0, column.style)  # a bad style fails here, where the file can be named
        if undescribed := {kind["error"] or "loss", *kind["summary_metrics"]} - columns.keys():
            raise KeyError(min(undescribed))
        return cls(kind["title"], kind["error"], kind["summary_metrics"], columns)
