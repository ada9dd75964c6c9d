"""Validation and test metrics. Each example counts once, on any number of devices.

Sums are kept in float64 on the CPU, since not every device has float64.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from mtg.data.batch import OwnTargets, Targets
from mtg.models.readout import Outputs
from mtg.models.served import served_outputs
from mtg.tasks.per_pixel import PerPixelKind
from mtg.tasks.task import Task
from mtg.training.distributed import gathered
from mtg.training.extra_metrics import ExtraMetrics
from mtg.training.loss_matrix import ExampleLosses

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

    def __init__(
        self, tasks: Sequence[Task], assignment: Sequence[int], extra: ExtraMetrics | None = None
    ) -> None:
        self._tasks, self._assignment, self._extra = tasks, torch.tensor(assignment), extra
        self._sums: dict[str | int, Tensor] = {}  # by name, and a per-pixel task's statistics by its position
        self._kept: list[tuple[Any, ...]] = []

    def update(self, outputs: Outputs, losses: ExampleLosses, targets: Targets) -> None:
        self._add_losses(losses)
        served = served_outputs(outputs, losses.task, self._assignment, self._tasks)
        if isinstance(served, Tensor):
            parts = targets if isinstance(targets, OwnTargets) else [targets]
            self._kept.append(
                (served[:, 0].cpu(), *(part.cpu() for part in parts if isinstance(part, Tensor)))
            )
            return
        per_image: list[Any] = []
        for index, (task, (own,), labels) in enumerate(zip(self._tasks, served, targets, strict=True)):
            if own is None:
                per_image.append(None)
            elif isinstance(task.handler, PerPixelKind):
                own, labels = own.cpu(), labels.cpu()
                if (known := labels.isfinite().all(dim=-1)).any():
                    self._add(
                        index, task.handler.statistics(task, own[known].double(), labels[known].double())
                    )
                per_image.append(None)
            else:
                per_image.append((own.cpu(), labels.cpu()))
        self._kept.append((per_image,))

    def compute(self, only: Collection[int] | None = None) -> dict[str, Scores]:
        everyone = gathered((self._sums, self._kept))
        sums: dict[str | int, Tensor] = {}
        for own, _ in everyone:
            sums |= {key: sums.get(key, 0) + value for key, value in own.items()}
        predictions = self._by_task([batch for _, kept in everyone for batch in kept])
        scores = {}
        for index, task in enumerate(self._tasks):
            if only is None or index in only:
                count = int(sums["examples"][index])
                scores[task.name] = {
                    "count": count,
                    "loss": float(sums["losses"][index] / sums["weights"][index]) if count else None,
                    **self._metrics(task, predictions[index], sums.get(index), count),
                    "margin": self._margin(sums, index, count),
                }
        return scores

    def _add(self, key: str | int, value: Tensor) -> None:
        self._sums[key] = self._sums.get(key, 0) + value

    def _add_losses(self, losses: ExampleLosses) -> None:
        sums, weights = losses.sums.cpu().double(), losses.counts.cpu().double()
        servers = (
            self._assignment[None] if losses.task is None else self._assignment[losses.task.cpu()][:, None]
        )
        own = sums.gather(1, servers[:, None].expand(len(sums), 1, -1))
        excess = sums - own
        for name, values in {
            "examples": (weights > 0).double(),
            "weights": weights,
            "weights²": weights.square(),
            "losses": own[:, 0],
            "excess": excess,
            "excess²": excess.square(),
            "excess × weights": excess * weights[:, None],
        }.items():
            self._add(name, losses.by_task(values))

    def _by_task(self, batches: list[tuple[Any, ...]]) -> list[tuple[Tensor, ...] | None]:
        """Each task's outputs and labels, or None for a per-pixel task."""
        if isinstance(batches[0][0], list):
            by_task = zip(*(per_image for (per_image,) in batches), strict=True)
            return [own[0] and tuple(map(torch.cat, zip(*own, strict=True))) for own in by_task]
        outputs, labels, *task_of_row = map(torch.cat, zip(*batches, strict=True))
        widths = [task.outputs for task in self._tasks]
        if not task_of_row:
            return list(zip(outputs.split(widths, dim=1), labels.T, strict=True))
        rows = (
            task_of_row[0].argsort(stable=True).split(task_of_row[0].bincount(minlength=len(widths)).tolist())
        )
        return [(outputs[own, :width], labels[own]) for own, width in zip(rows, widths, strict=True)]

    def _metrics(self, task: Task, predictions: Any, statistics: Any, count: int) -> Scores:
        kind = task.handler
        if count == 0:
            return dict.fromkeys(kind.metric_columns)
        if isinstance(kind, PerPixelKind):
            return kind.metrics_from(task, statistics)
        outputs, labels = (part[predictions[1].isfinite()].double() for part in predictions)
        metrics = {name: _plain(value) for name, value in kind.metrics(task, outputs, labels).items()}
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


def _plain(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else value
