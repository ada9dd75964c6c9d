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
from mtg.layouts.layout import Score
from mtg.layouts.losses import ExampleLosses
from mtg.layouts.served import Outputs
from mtg.tasks.task import MetricColumn, Task
from mtg.tasks.thresholds import is_binary
from mtg.training.distributed import gathered
from mtg.training.extra_metrics import ExtraMetrics

Scores = dict[str, Any]

_BATCHES_BETWEEN_READS = 64


class MeanLosses:
    """Accumulates the m×K matrix of mean losses over the batches of a split."""

    def __init__(self, tasks: int, models: int) -> None:
        self._total = torch.zeros(tasks, models + 1, dtype=torch.float64)
        self._pending: list[Tensor] = []

    def update(self, losses: ExampleLosses) -> None:
        """Add a batch's losses. They stay on the device for some batches, since a read stalls it."""
        self._pending.append(losses.totals().detach())
        if len(self._pending) == _BATCHES_BETWEEN_READS:
            self._read_pending()

    def compute(self) -> tuple[Tensor, Tensor]:
        """Return the matrix over all processes, NaN for a task without labels, and which tasks have labels."""
        self._read_pending()
        total = torch.stack(gathered(self._total)).sum(dim=0)
        return total[:, :-1] / total[:, -1:], total[:, -1] > 0

    def _read_pending(self) -> None:
        if self._pending:
            self._total = self._total + torch.stack(self._pending).cpu().double().sum(dim=0)
            self._pending = []


class TaskScores:
    """Accumulates each task's metrics under the model that `assignment` gives it, and its margin over the next best.

    If the outputs `end_in_a_blend`, the metrics are of that last column. The margins still compare the models.
    """

    def __init__(
        self,
        layout: Layout,
        assignment: Sequence[int],
        extra: ExtraMetrics | None = None,
        end_in_a_blend: bool = False,
    ) -> None:
        self._end_in_a_blend = end_in_a_blend
        self._layout = layout
        self._assignment = torch.tensor(assignment)
        self._extra = extra
        self._sums: dict[Any, Tensor] = {}  # sums of losses by name, and the layout's sums by task index
        self._kept: list[Any] = []  # for each batch, what the layout's metrics need and cannot add up

    def update(self, outputs: Outputs, losses: ExampleLosses, targets: Targets) -> None:
        """Add a batch, from the outputs and the losses of all K models."""
        self._add_losses(losses)
        last_column = torch.full_like(self._assignment, losses.sums.shape[1] - 1)
        columns = last_column if self._end_in_a_blend else self._assignment
        served_outputs = self._layout.served_outputs(outputs, columns, targets)
        kept, sums = self._layout.gather(served_outputs, targets)
        self._kept.append(kept)
        for task, value in sums.items():
            self._add(task, value)

    def compute(self, only: Collection[int] | None = None) -> dict[str, Scores]:
        """Return each task's count, loss, metrics and margin over all processes, by the task's name.

        If `only` is given, it holds the indices of the tasks to score.
        """
        sums, kept = self._merge_processes()
        tasks = {
            index: task for index, task in enumerate(self._layout.tasks) if only is None or index in only
        }
        counts = sums["examples"].long().tolist()
        labelled = [index for index in tasks if counts[index]]
        metrics = self._layout.metrics(labelled, kept, sums, self._score)
        return {
            task.name: {
                "count": counts[index],
                "loss": float(sums["losses"][index] / sums["weights"][index]) if counts[index] else None,
                **metrics.get(index, dict.fromkeys(task.handler.metric_columns)),
                "margin": self._margin(sums, index, counts[index]),
            }
            for index, task in tasks.items()
        }

    def of_binary_tasks(self, score: Score) -> dict[str, Scores]:
        """Apply a function to the outputs and labels, over all processes, of each binary task that has a label."""
        tasks = self._layout.tasks
        if not any(map(is_binary, tasks)):
            return {}
        sums, kept = self._merge_processes()
        labelled = [index for index, task in enumerate(tasks) if is_binary(task) and sums["examples"][index]]
        return {
            tasks[index].name: found
            for index, found in self._layout.metrics(labelled, kept, sums, score).items()
        }

    def _merge_processes(self) -> tuple[dict[Any, Tensor], list[Any]]:
        """Add up the sums of all processes, and join the batches that they kept."""
        sums: dict[Any, Tensor] = {}
        kept: list[Any] = []
        for process_sums, process_kept in gathered((self._sums, self._kept)):
            for key, value in process_sums.items():
                sums[key] = sums.get(key, 0) + value
            kept.extend(process_kept)
        return sums, kept

    def _add(self, key: str | int, value: Tensor) -> None:
        self._sums[key] = self._sums.get(key, 0) + value

    def _add_losses(self, losses: ExampleLosses) -> None:
        """Add the sums from which each task's mean loss, its margin and that margin's standard error follow."""
        sums = losses.sums.cpu().double()
        weights = losses.counts.cpu().double()
        serving_model = losses.by_column(self._assignment)[:, None].expand(len(sums), 1, -1)
        served = sums.gather(1, serving_model)
        excess = sums - served
        if self._end_in_a_blend:
            served = sums[:, -1:]
            excess = excess[:, :-1]
        by_example = {
            "examples": (weights > 0).double(),
            "weights": weights,
            "weights²": weights.square(),
            "losses": served[:, 0],
            "excess": excess,
            "excess²": excess.square(),
            "excess × weights": excess * weights[:, None],
        }
        for name, values in by_example.items():
            self._add(name, losses.by_task(values))

    def _score(self, task: Task, outputs: Tensor, labels: Tensor) -> Scores:
        """Compute the metrics of the task's kind, and the extra ones, on the examples that have a label."""
        known = labels.isfinite()
        outputs = outputs[known].double()
        labels = labels[known].double()
        metrics = task.handler.metrics(task, outputs, labels)
        scores = {name: _as_python(value) for name, value in metrics.items()}
        if self._extra:
            scores |= self._extra.of(task, outputs, labels)
        return scores

    def _margin(self, sums: Mapping[str | int, Tensor], task: int, count: int) -> Scores | None:
        """Return the task's next best model, how much higher its loss is, and the standard error of that."""
        excess = sums["excess"][task]
        weight = float(sums["weights"][task])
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
    """Sum up the tasks' scores as the total error in percent, the mean loss and the worst loss."""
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
    """Describe how to show each kind's metrics, so that a report needs neither torch nor the kind's code."""
    kinds: dict[str, Any] = {}
    for task in tasks:
        kind = task.handler
        declared = {**kind.metric_columns, **(extra.columns(task) if extra else {})}
        scored = scores[task.name] if scores else ()
        undeclared = [name for name in scored if name not in ("count", "loss", "minority_count", *declared)]
        columns = declared | {
            name: MetricColumn(name, 1, "#.4g", kind._undeclared_metrics_rise) for name in undeclared
        }
        described = {
            "title": kind.title or type(kind).__name__,
            "per_pixel": kind.per_pixel,
            "error": "accuracy" if "accuracy" in columns else None,
            "summary_metrics": list(kind.summary_metrics),
            "columns": {},
        }
        kinds.setdefault(task.kind, described)
        kinds[task.kind]["columns"] |= {name: asdict(column) for name, column in columns.items()}
    return kinds


def _as_python(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else value


class Monitor:
    """Computes the validation metric that picks the best epoch, where that is not the loss.

    It scores every model, since which one serves a task is known only when validation ends.
    """

    def __init__(self, name: str, layout: Layout, models: int, extra: ExtraMetrics) -> None:
        columns: dict[str, MetricColumn] = {}
        for task in layout.tasks:
            columns.update(task.handler.metric_columns)
            columns.update(extra.columns(task))
        if name not in columns:
            raise unknown("metric to monitor:", name, ["loss", *columns])
        self.name = name
        self.higher_is_better = columns[name].higher_is_better
        self._layout = layout
        self._models = models
        self._extra = extra
        self.reset()

    def reset(self) -> None:
        """Forget the batches that were added."""
        tasks = len(self._layout.tasks)
        self._scores = [
            TaskScores(self._layout, [model] * tasks, self._extra) for model in range(self._models)
        ]

    def update(self, outputs: Outputs, losses: ExampleLosses, targets: Targets) -> None:
        """Add a batch to the scores of every model."""
        for scores in self._scores:
            scores.update(outputs, losses, targets)

    def compute(self, assignment: Sequence[int]) -> Tensor:
        """Return each task's metric under its serving model, or NaN if it has no such metric, and then reset."""
        scores: dict[str, Scores] = {}
        for model, model_scores in enumerate(self._scores):
            served_tasks = {task for task, assigned in enumerate(assignment) if assigned == model}
            scores |= model_scores.compute(served_tasks)
        self.reset()
        values = [scores[task.name].get(self.name) for task in self._layout.tasks]
        return torch.tensor([math.nan if value is None else value for value in values])
