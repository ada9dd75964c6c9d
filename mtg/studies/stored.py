"""A finished run, as its folder stores it."""

from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import safetensors

from mtg.errors import InputError
from mtg.files import paths
from mtg.files.storage import check_format, read_json
from mtg.grouping import Grouping
from mtg.grouping.affinities import Affinities
from mtg.studies.compatibility import completed
from mtg.studies.statistics import CLEAR_MARGIN, FEWEST_EXAMPLES, FEWEST_OF_A_CLASS

STANDARD_METRICS = ["accuracy", "f1", "auroc", "rmse", "r2", "loss"]
_TOTALS = ["total_error", "mean_loss", "worst_loss"]
_SPLITS = ("val", "test")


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


class Role(Enum):
    """The part that a method plays in a study."""

    GROUPING = "grouping"
    GIVEN = "given"
    ONE_MODEL = "one-model"
    VARIANT = "variant"
    EQUAL_COST = "equal-cost"
    CHANCE = "chance"
    SINGLE_TASK = "single-task"
    YARDSTICK = "yardstick"


@dataclass(frozen=True, eq=False)
class StoredRun:
    """A run's `results.json`, with its parts as tables. What is undefined is NaN.

    Attributes:
        folder: Where it is stored.
        role: What its method is to a study.
        results: The file's content.
        grouping: Who serves, and who trains on, each task.
        kinds: The metrics of each kind of task, with its tasks. Kinds that are described alike are joined.
        totals: `mean_error`, `total_error`, `mean_loss` and `worst_loss` (rows) of `val` and `test` (columns).
        metrics: For `val` and `test`, one row per task. `error_or_loss` is the error rate in %, where the
            task's kind has one, and otherwise the loss.
        margins: One row per task: `runner_up`, `loss`, `standard_error`, whether the validation labels are enough
            for it to be `judged`, and whether the margin is `clear`.
        losses: The m×K validation losses.
    """

    folder: Path
    role: Role
    results: dict[str, Any] = field(repr=False)
    grouping: Grouping = field(repr=False)
    kinds: list[tuple[KindMetrics, pd.Index]] = field(repr=False)
    totals: pd.DataFrame = field(repr=False)
    metrics: dict[str, pd.DataFrame] = field(repr=False)
    margins: pd.DataFrame = field(repr=False)
    losses: np.ndarray = field(repr=False)

    @classmethod
    def load(cls, folder: Path) -> "StoredRun":
        path = folder / paths.RESULTS
        results = read_json(path)
        try:
            return cls._parse(folder, completed(results))
        except InputError:
            raise
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{path} is incomplete or damaged ({error!r}). Restore it from a copy."
            ) from None

    @classmethod
    def _parse(cls, folder: Path, results: dict[str, Any]) -> "StoredRun":
        if absent := {"groups", "seed", "samples"} - results.keys():
            raise KeyError(min(absent))
        tasks, kinds = results["tasks"], _kinds(results)
        metrics = {split: _metrics(tasks, split, kinds) for split in _SPLITS}
        totals = pd.DataFrame(
            {split: [results.get(split, {}).get(name) for name in _TOTALS] for split in _SPLITS},
            index=_TOTALS,
            dtype=float,
        )
        totals.loc["mean_error"] = [100 * (1 - metrics[split]["accuracy"].mean()) for split in _SPLITS]
        margins, val = _by_task(tasks, "margin", ["runner_up", "loss", "standard_error"]), metrics["val"]
        margins["judged"] = ~((val["count"] < FEWEST_EXAMPLES) | (val["minority_count"] < FEWEST_OF_A_CLASS))
        margins["clear"] = margins["judged"] & (margins["loss"] > CLEAR_MARGIN * margins["standard_error"])
        losses = np.array(results["loss_matrix"]["val"], dtype=float).reshape(len(tasks), results["groups"])
        grouping = _grouping(results, folder / paths.GROUPING)
        return cls(folder, Role(results["role"]), results, grouping, kinds, totals, metrics, margins, losses)

    @property
    def tasks(self) -> list[str]:
        return list(self.results["tasks"])

    @property
    def data(self) -> dict[str, Any]:
        return self.results["data"]

    @property
    def had_data_object(self) -> bool:
        """Then its config.yaml names no data, and no command can repeat it."""
        config = self.folder / paths.CONFIG
        return config.exists() and b"data: null" in config.read_bytes().splitlines()

    @cached_property
    def held_out(self) -> tuple[pd.DataFrame, pd.DataFrame] | None:
        """The held-out loss sums and label counts, by block of validation rows and task. None if it has none."""
        path = self.folder / paths.HELD_OUT
        if not path.exists():
            return None
        try:
            with safetensors.safe_open(path, "numpy") as file:
                check_format(int(file.metadata()["mtg_format"]), path)
                losses, labels = (
                    pd.DataFrame(file.get_tensor(name), columns=self.tasks, dtype=float)
                    for name in ("losses", "labels")
                )
        except InputError:
            raise
        except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged ({error}). Restore it from a copy.") from None
        return losses, labels

    @cached_property
    def affinities(self) -> Affinities | None:
        """They are what the probe measured, or None if the run has stored none."""
        path = self.folder / paths.AFFINITY
        return Affinities.load(path) if path.exists() else None

    @cached_property
    def leading_columns(self) -> dict[int, dict[str, float]]:
        """They are the columns that each group reads most, with their shares of the evidence. Only a table has any."""
        path = self.folder / paths.LEADING_COLUMNS
        stored = read_json(path).get("groups", {}) if path.exists() else {}
        return {int(group): columns for group, columns in stored.items()}

    @property
    def why_no_affinities(self) -> str:
        """It says why a run may have none."""
        if self.refit_of:
            return f"A refit has no affinities of its own. It keeps the groups of {self.refit_of}."
        return (
            f"This run of {self.results['method']} has no affinities. They come from the probe of stch-set, with two "
            "models or more and without pooled heads. Earlier releases did not store them."
        )

    @property
    def refit_of(self) -> str | None:
        """It is the folder of the run that this one repeats on all rows, if it is a refit."""
        return self.results.get("refit_of")

    @property
    def blend(self) -> str | None:
        """It names the blend that answers the tasks, or is None if each has one model."""
        chosen = (self.results["blend"] or {}).get("chosen")
        return None if chosen == "one" else chosen

    @property
    def forest_share(self) -> float:
        """It says how much a forest counts in each answer, beside the networks."""
        return (self.results["forest"] or {}).get("share", 0.0)

    @property
    def has_margins(self) -> bool:
        """False with one model, or with groups that were fixed before training."""
        return bool(self.margins["loss"].notna().any())

    @property
    def unjudged(self) -> pd.Index:
        """The tasks with too few validation labels, in all or of a class, to tell one model from another."""
        return self.margins.index[~self.margins["judged"]]

    @property
    def close_calls(self) -> pd.Index:
        margins = self.margins
        return margins.index[margins["loss"].notna() & margins["judged"] & ~margins["clear"]]

    @property
    def main_metric(self) -> str:
        """The total that sums the run up. Total error would leave out the tasks without an accuracy."""
        val = self.metrics["val"]
        has_accuracy = all("accuracy" in kind.columns for kind, _ in self.kinds)
        if self.data["own_module"]:  # its tasks are all of one kind, whatever their metrics
            has_accuracy = bool(val["accuracy"].notna().all())
        return "total_error" if has_accuracy else "mean_loss"


def _grouping(results: dict[str, Any], path: Path) -> Grouping:
    serving = [task["group"] for task in results["tasks"].values()]
    grouping = Grouping.from_assignment(list(results["tasks"]), serving, results["groups"])
    if not path.exists():
        return grouping
    stored = Grouping.load(path)
    same_servers = list(map(set, stored.groups)) == list(map(set, grouping.groups))
    return stored if same_servers else grouping  # the file may have been edited to try another


def _kinds(results: dict[str, Any]) -> list[tuple[KindMetrics, pd.Index]]:
    by_name = {name: KindMetrics.from_json(kind) for name, kind in results["metrics"].items()}
    described = list(by_name.values())
    first_alike = {name: described.index(kind) for name, kind in by_name.items()}
    places = pd.Series({name: first_alike[task["kind"]] for name, task in results["tasks"].items()})
    return [(described[place], places.index[places == place]) for place in sorted(set(places))]


def _by_task(tasks: dict[str, Any], part: str, columns: list[str]) -> pd.DataFrame:
    rows = [list(map((task.get(part) or {}).get, columns)) for task in tasks.values()]
    return pd.DataFrame(np.array(rows, dtype=float), index=list(tasks), columns=columns)


def _metrics(tasks: dict[str, Any], split: str, kinds: list[tuple[KindMetrics, pd.Index]]) -> pd.DataFrame:
    names = ["count", "minority_count", "majority_accuracy", "miou", "constant_miou", *STANDARD_METRICS]
    names += [name for kind, _ in kinds for name in kind.columns]
    metrics = _by_task(tasks, split, list(dict.fromkeys(names)))
    metrics["group"] = [task["group"] for task in tasks.values()]
    metrics["error_or_loss"] = metrics["loss"]
    for kind, names_of_kind in kinds:
        if kind.accuracy:
            metrics.loc[names_of_kind, "error_or_loss"] = 100 * (
                1 - metrics.loc[names_of_kind, kind.accuracy]
            )
    return metrics
