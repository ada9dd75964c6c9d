"""Binary and multi-class tasks."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from mtg.tasks.task import MetricColumn, Task, TaskKind

_COLUMNS = {
    "accuracy": MetricColumn("Accuracy %", 100, ".2f"),
    "majority_accuracy": MetricColumn("Majority %", 100, ".2f"),
    "f1": MetricColumn("F1"),
    "auroc": MetricColumn("AUROC"),
}


class Binary(TaskKind):
    """Yes or no: one logit, with cross-entropy. Its answer is the probability of the positive class.

    >>> Binary().decode(Task("ripe"), torch.zeros(1, 1))
    tensor([0.5000])
    """

    label_type = "flag"
    title = "Classification"
    metric_columns: ClassVar[Mapping[str, MetricColumn]] = _COLUMNS
    summary_metrics = ("accuracy",)
    distils = True
    decodes_alike = True

    def constant_outputs(self, task: Task) -> Tensor:
        return _log_frequencies(task).diff()

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return functional.binary_cross_entropy_with_logits(outputs.squeeze(-1), targets, reduction="none")

    def distillation_loss(self, outputs: Tensor, teachers: Tensor) -> Tensor:
        soft_labels = (teachers * outputs.detach().sigmoid()).sum(dim=1, keepdim=True)
        return (teachers.sum(dim=1, keepdim=True) * functional.softplus(outputs) - soft_labels * outputs).sum(
            -1
        )

    def metrics(self, task: Task, outputs: Tensor, labels: Tensor) -> dict[str, Any]:
        return _class_metrics(task, torch.cat([torch.zeros_like(outputs), outputs], dim=1), labels, [1])

    def takes(self, task: Task, metric: Any) -> bool:
        return _descends_from(metric, "Binary")

    def decode(self, task: Task, outputs: Tensor) -> Tensor:
        return outputs[..., 0].sigmoid()


class Multiclass(TaskKind):
    """One of several classes: one logit per class, with cross-entropy. Its answer is one probability per class.

    >>> Multiclass().decode(Task("fruit", "multiclass", ("fig", "pear")), torch.zeros(1, 2))
    tensor([[0.5000, 0.5000]])
    """

    label_type = "class"
    title = "Classification"
    metric_columns: ClassVar[Mapping[str, MetricColumn]] = _COLUMNS
    summary_metrics = ("accuracy",)
    distils = True
    decodes_alike = True

    def outputs(self, task: Task) -> int:
        return len(task.classes)

    def constant_outputs(self, task: Task) -> Tensor:
        return _log_frequencies(task)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        losses = functional.cross_entropy(outputs.flatten(0, -2), targets.flatten().long(), reduction="none")
        return losses.view(targets.shape)

    def distillation_loss(self, outputs: Tensor, teachers: Tensor) -> Tensor:
        soft_labels = (teachers * outputs.detach().softmax(dim=-1)).sum(dim=1, keepdim=True)
        return -(soft_labels * outputs.log_softmax(dim=-1)).sum(dim=-1)

    def evidence(self, outputs: Tensor) -> Tensor:
        return outputs.amax(dim=-1) - outputs.mean(dim=-1)

    def metrics(self, task: Task, outputs: Tensor, labels: Tensor) -> dict[str, Any]:
        return _class_metrics(task, outputs, labels, list(range(task.class_count)))

    def takes(self, task: Task, metric: Any) -> bool:
        classes = getattr(metric, "num_classes", None)
        return _descends_from(metric, "Multiclass") and classes in (None, task.class_count)

    def decode(self, task: Task, outputs: Tensor) -> Tensor:
        return outputs.softmax(dim=-1)

    def columns(self, task: Task, answers: np.ndarray, probabilities: bool = False) -> dict[str, np.ndarray]:
        columns = super().columns(task, answers.argmax(axis=1))
        if probabilities:
            columns |= {f"{task.name}:{name}": p for name, p in zip(task.classes, answers.T, strict=True)}
        return columns


def _descends_from(metric: Any, family: str) -> bool:
    return any(cls.__name__.startswith(family) for cls in type(metric).__mro__)


def _log_frequencies(task: Task) -> Tensor:
    return torch.tensor(task.shares).clamp(min=1e-6).log() if task.shares else torch.zeros(task.class_count)


def _class_metrics(task: Task, logits: Tensor, labels: Tensor, scored: list[int]) -> dict[str, Any]:
    """F1 and AUROC are means over the `scored` classes."""
    from torchmetrics.functional import classification  # slow to import, and reading data does without it

    labels = labels.long()
    counts = classification.multiclass_stat_scores(logits.argmax(1), labels, task.class_count, average=None)
    hits, false_alarms, _, misses, support = counts.double().T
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
        "minority_count": len(labels) - int(support.max()),
    }
