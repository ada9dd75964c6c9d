"""Validation and test figures. Each example counts once, on any number of devices."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.functional import classification, regression
from torchmetrics.utilities import dim_zero_cat

from mtg.tasks.task import Task

Figures = dict[str, Any]


class MeanLosses(Metric):
    """The m×K matrix of mean losses, NaN for a task without labels, and which tasks have labels."""

    full_state_update = False
    sums: Tensor
    counts: Tensor

    def __init__(self, tasks: int, models: int) -> None:
        super().__init__()
        self.add_state("sums", torch.zeros(tasks, models, dtype=torch.float64), "sum")
        self.add_state("counts", torch.zeros(tasks, dtype=torch.long), "sum")

    def update(self, losses: Tensor, targets: Tensor) -> None:
        self.sums += losses.sum(0, dtype=torch.float64).T
        self.counts += targets.isfinite().sum(0)

    def compute(self) -> tuple[Tensor, Tensor]:
        return self.sums / self.counts[:, None], self.counts > 0


class TaskScores(Metric):
    """Each task's figures under its serving model, and its margin over the next best."""

    full_state_update = False
    served: list[Tensor]
    targets: list[Tensor]
    losses: Tensor
    gaps: Tensor
    squared_gaps: Tensor
    widths: Tensor

    def __init__(self, tasks: Sequence[Task], models: int) -> None:
        super().__init__()
        self.tasks, self.assignment = list(tasks), [0] * len(tasks)
        self.register_buffer("widths", torch.tensor([task.outputs for task in tasks]), persistent=False)
        self.add_state("served", [], "cat")
        self.add_state("targets", [], "cat")
        self.add_state("losses", torch.zeros(len(tasks), dtype=torch.float64), "sum")
        for name in ("gaps", "squared_gaps"):
            self.add_state(name, torch.zeros(len(tasks), models, dtype=torch.float64), "sum")

    def update(self, outputs: Tensor, losses: Tensor, targets: Tensor, assignment: Tensor) -> None:
        self.assignment = assignment.tolist()
        servers = assignment.repeat_interleave(self.widths)
        self.served.append(outputs.gather(1, servers.expand(len(outputs), 1, -1))[:, 0])
        self.targets.append(targets)
        own = losses.gather(1, assignment.expand(len(losses), 1, -1)).double()
        self.losses += own.sum((0, 1))
        self.gaps += (losses - own).sum(0).T
        self.squared_gaps += (losses - own).square().sum(0).T

    def compute(self) -> dict[str, Figures]:
        outputs = dim_zero_cat(self.served).cpu().split(self.widths.tolist(), dim=1)
        scores = {}
        for index, (task, labels) in enumerate(
            zip(self.tasks, dim_zero_cat(self.targets).cpu().T, strict=True)
        ):
            known = labels.isfinite()
            count = int(known.sum())
            score = _regression_figures if task.kind == "regression" else _class_figures
            scores[task.name] = {
                "count": count,
                "loss": float(self.losses[index]) / count if count else None,
                **score(task, outputs[index][known].double(), labels[known].double()),
                "margin": self._margin(index, count),
            }
        return scores

    def _margin(self, task: int, count: int) -> Figures | None:
        others = [model for model in range(self.gaps.shape[1]) if model != self.assignment[task]]
        if not others or count < 2:
            return None
        runner_up = others[int(self.gaps[task, others].argmin())]
        mean = float(self.gaps[task, runner_up]) / count
        variance = max(float(self.squared_gaps[task, runner_up]) / count - mean**2, 0.0)
        return {"runner_up": runner_up, "loss": mean, "standard_error": math.sqrt(variance / (count - 1))}


def totals_of(scores: Mapping[str, Figures]) -> dict[str, float | None]:
    errors = [100 * (1 - task["accuracy"]) for task in scores.values() if task.get("accuracy") is not None]
    losses = [task["loss"] for task in scores.values() if task["loss"] is not None]
    return {
        "total_error": sum(errors) if errors else None,
        "mean_loss": sum(losses) / len(losses) if losses else None,
        "worst_loss": max(losses, default=None),
    }


def _class_figures(task: Task, logits: Tensor, labels: Tensor) -> Figures:
    """F1 and AUROC are the positive class's for a binary task, and otherwise means over the classes."""
    if len(labels) == 0:
        return dict.fromkeys(("accuracy", "majority_accuracy", "f1", "auroc"))
    labels, binary = labels.long(), task.kind == "binary"
    if binary:
        logits = torch.cat([torch.zeros_like(logits), logits], dim=1)
    counts = classification.multiclass_stat_scores(logits.argmax(1), labels, task.class_count, average=None)
    hits, false_alarms, _, misses, support = counts.double().T
    scored = [1] if binary else list(range(task.class_count))
    f1 = (2 * hits / (2 * hits + false_alarms + misses))[scored].nanmean()
    probabilities = logits.softmax(1)
    aurocs = [
        float(classification.binary_auroc(probabilities[:, label], (labels == label).long()))
        for label in scored
        if 0 < support[label] < len(labels)
    ]
    majority = int(torch.tensor(task.shares).argmax() if task.shares else support.argmax())
    return {
        "accuracy": float(hits.sum()) / len(labels),
        "majority_accuracy": float(support[majority]) / len(labels),
        "f1": None if f1.isnan() else float(f1),
        "auroc": sum(aurocs) / len(aurocs) if aurocs else None,
    }


def _regression_figures(task: Task, outputs: Tensor, labels: Tensor) -> Figures:
    if len(labels) == 0:
        return {"rmse": None, "r2": None}
    return {
        "rmse": float(regression.mean_squared_error(outputs[:, 0], labels, squared=False)) * task.std,
        "r2": float(regression.r2_score(outputs[:, 0], labels)) if labels.min() < labels.max() else None,
    }
