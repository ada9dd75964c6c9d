"""Validation and test metrics. Each example counts once, on any number of devices.

Sums are kept in float64 on the CPU, since not every device has float64.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from mtg.data.batch import Targets
from mtg.errors import unknown
from mtg.layouts import Layout
from mtg.layouts.losses import ExampleLosses
from mtg.layouts.served import Outputs
from mtg.tasks.task import MetricColumn, Task
from mtg.training.distributed import gathered
from mtg.training.extra_metrics import ExtraMetrics

Scores = dict[str, Any]

_BATCHES_BETWEEN_READS = 64


class MeanLosses:
    """The m×K matrix of mean losses."""

    def __init__(self, tasks: int, models: int) -> None:
        self._total = torch.zeros(tasks, models + 1, dtype=torch.float64)
        self._unread: list[Tensor] = []

    def update(self, losses: ExampleLosses) -> None:
        self._unread.append(losses.totals().detach())
        if len(self._unread) == _BATCHES_BETWEEN_READS:
            self._read()

    def compute(self) -> tuple[Tensor, Tensor]:
        """The matrix, NaN for a task without labels, and which tasks have labels."""
        self._read()
        total = torch.stack(gathered(self._total)).sum(dim=0)
        return total[:, :-1] / total[:, -1:], total[:, -1] > 0

    def _read(self) -> None:
        if self._unread:
            self._total = self._total + torch.stack(self._unread).cpu().double().sum(dim=0)
            self._unread = []


class TaskScores:
    """Each task's metrics under the model that `assignment` gives it, and its margin over the next best."""

    def __init__(self, layout: Layout, assignment: Sequence[int], extra: ExtraMetrics | None = None) -> None:
        self._layout, self._assignment, self._extra = layout, torch.tensor(assignment), extra
        self._sums: dict[Any, Tensor] = {}  # the losses' by name, and the layout's by task
        self._kept: list[Any] = []

    def update(self, outputs: Outputs, losses: ExampleLosses, targets: Targets) -> None:
        self._add_losses(losses)
        kept, sums = self._layout.gather(
            self._layout.served_outputs(outputs, self._assignment, targets), targets
        )
        self._kept.append(kept)
        for task, value in sums.items():
            self._add(task, value)

    def compute(self, only: Collection[int] | None = None) -> dict[str, Scores]:
        everyone = gathered((self._sums, self._kept))
        sums: dict[Any, Tensor] = {}
        for process_sums, _ in everyone:
            sums |= {key: sums.get(key, 0) + value for key, value in process_sums.items()}
        tasks = {
            index: task for index, task in enumerate(self._layout.tasks) if only is None or index in only
        }
        counts, kept = (
            sums["examples"].long().tolist(),
            [batch for _, batches in everyone for batch in batches],
        )
        metrics = self._layout.metrics([index for index in tasks if counts[index]], kept, sums, self._score)
        return {
            task.name: {
                "count": counts[index],
                "loss": float(sums["losses"][index] / sums["weights"][index]) if counts[index] else None,
                **metrics.get(index, dict.fromkeys(task.handler.metric_columns)),
                "margin": self._margin(sums, index, counts[index]),
            }
            for index, task in tasks.items()
        }

    def _add(self, key: str | int, value: Tensor) -> None:
        self._sums[key] = self._sums.get(key, 0) + value

    def _add_losses(self, losses: ExampleLosses) -> None:
        sums, weights = losses.sums.cpu().double(), losses.counts.cpu().double()
        served = sums.gather(1, losses.by_column(self._assignment)[:, None].expand(len(sums), 1, -1))
        excess = sums - served
        for name, values in {
            "examples": (weights > 0).double(),
            "weights": weights,
            "weights²": weights.square(),
            "losses": served[:, 0],
            "excess": excess,
            "excess²": excess.square(),
            "excess × weights": excess * weights[:, None],
        }.items():
            self._add(name, losses.by_task(values))

    def _score(self, task: Task, outputs: Tensor, labels: Tensor) -> Scores:
        known = labels.isfinite()
        outputs, labels = outputs[known].double(), labels[known].double()
        metrics = {name: _plain(value) for name, value in task.handler.metrics(task, outputs, labels).items()}
        return metrics | (self._extra.of(task, outputs, labels) if self._extra else {})

    def _margin(self, sums: Mapping[str | int, Tensor], task: int, count: int) -> Scores | None:
        excess, weight = sums["excess"][task], float(sums["weights"][task])
        others = [model for model in range(len(excess)) if model != self._assignment[task]]
        if not others or count < 2:
            return None
        runner_up = others[int(excess[others].argmin())]
        mean = float(excess[runner_up]) / weight
        # Σ (excess − mean × weight)² over the examples: an image's pixels are not independent.
        spread = (
            sums["excess²"][task, runner_up]
            - 2 * mean * sums["excess × weights"][task, runner_up]
            + mean**2 * sums["weights²"][task]
        )
        error = math.sqrt(max(float(spread), 0.0) * count / (count - 1)) / weight
        return {"runner_up": runner_up, "loss": mean, "standard_error": error}


def totals_of(scores: Mapping[str, Scores]) -> dict[str, float | None]:
    errors = [100 * (1 - task["accuracy"]) for task in scores.values() if task.get("accuracy") is not None]
    losses = [task["loss"] for task in scores.values() if task["loss"] is not None]
    return {
        "total_error": sum(errors) if errors else None,
        "mean_loss": sum(losses) / len(losses) if losses else None,
        "worst_loss": max(losses, default=None),
    }


def describe_kinds(
    tasks: Sequence[Task], extra: ExtraMetrics | None = None, scores: Mapping[str, Scores] | None = None
) -> dict[str, Any]:
    """How a report shows each kind's metrics, so that it needs neither torch nor the kind's code."""
    kinds: dict[str, Any] = {}
    for task in tasks:
        kind = task.handler
        declared = {**kind.metric_columns, **(extra.columns(task) if extra else {})}
        scored = scores[task.name] if scores else ()
        others = [name for name in scored if name not in ("count", "loss", "minority_count", *declared)]
        columns = declared | {name: MetricColumn(name, style="#.4g") for name in others}
        described = {
            "title": kind.title or type(kind).__name__,
            "per_pixel": kind.per_pixel,
            "error": "accuracy" if "accuracy" in columns else None,
            "summary_metrics": list(kind.summary_metrics),
            "columns": {},
        }
        kinds.setdefault(task.kind, described)["columns"] |= {
            name: asdict(shown) for name, shown in columns.items()
        }
    return kinds


def _plain(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else value


class Monitor:
    """A validation metric other than the loss, which picks the epoch.

    It scores every model, since which one serves a task is known only when validation ends.
    """

    def __init__(self, name: str, layout: Layout, models: int, extra: ExtraMetrics) -> None:
        columns = {
            key: shown
            for task in layout.tasks
            for key, shown in {**task.handler.metric_columns, **extra.columns(task)}.items()
        }
        if name not in columns:
            raise unknown("metric to monitor:", name, ["loss", *columns])
        self.name, self.higher_is_better = name, columns[name].higher_is_better
        self._layout, self._models, self._extra = layout, models, extra
        self.reset()

    def reset(self) -> None:
        self._scores = [
            TaskScores(self._layout, [k] * len(self._layout.tasks), self._extra) for k in range(self._models)
        ]

    def update(self, outputs: Outputs, losses: ExampleLosses, targets: Targets) -> None:
        for scores in self._scores:
            scores.update(outputs, losses, targets)

    def compute(self, assignment: Sequence[int]) -> Tensor:
        """By task, under its serving model. NaN for a task that has no such metric."""
        scores: dict[str, Scores] = {}
        for model, of_model in enumerate(self._scores):
            scores |= of_model.compute({task for task, server in enumerate(assignment) if server == model})
        self.reset()
        values = [scores[task.name].get(self.name) for task in self._layout.tasks]
        return torch.tensor([math.nan if value is None else value for value in values])
