"""Turns a binary task's probabilities into decisions. A probability at or above the threshold means yes."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
from torch import Tensor

from mtg.errors import InputError, listed, unknown
from mtg.tasks.classification import Binary
from mtg.tasks.task import Task

log = logging.getLogger(__name__)

RULES = ("f1", "balanced")
USUAL = 0.5

Threshold: TypeAlias = (
    str | float | Mapping[str, str | float]
)  # one of the rules or a number, or those by task
ByRule: TypeAlias = dict[str, dict[str, float]]  # by task, and then by rule


def is_binary(task: Task) -> bool:
    """Say whether a task's answer is one probability."""
    return isinstance(task.handler, Binary)


def best_thresholds(task: Task, outputs: Tensor, labels: Tensor) -> dict[str, float]:
    """Give the thresholds with the best F1 and the best balanced accuracy. One class alone gives none.

    Each lies midway between two neighbouring probabilities, so that rounding cannot move an example across it.
    """
    probabilities, is_yes = _labelled(task, outputs, labels)
    positives = is_yes.sum()
    if positives in (0, len(is_yes)):
        return {}
    values, places = np.unique(-probabilities, return_inverse=True)
    said_yes = np.bincount(places).cumsum()
    hits = np.bincount(places, is_yes).cumsum()
    thresholds = -(values + np.append(values[1:], 0)) / 2
    f1 = hits / (said_yes + positives)
    balanced = hits / positives - (said_yes - hits) / (len(is_yes) - positives)
    return {"f1": float(thresholds[f1.argmax()]), "balanced": float(thresholds[balanced.argmax()])}


def decision_metrics(
    task: Task, outputs: Tensor, labels: Tensor, threshold: float
) -> dict[str, float | None]:
    """Score the decisions at a threshold. A metric that is undefined is None.

    >>> decision_metrics(Task("rare"), Tensor([[-1.0], [-2.0], [-3.0]]), Tensor([1, 0, 0]), 0.1)["precision"]
    0.5
    """
    probabilities, is_yes = _labelled(task, outputs, labels)
    says_yes = probabilities >= threshold
    hits = (says_yes & is_yes).sum()
    recall = _share(hits, is_yes.sum())
    specificity = _share((~says_yes & ~is_yes).sum(), (~is_yes).sum())
    return {
        "threshold": threshold,
        "accuracy": _share((says_yes == is_yes).sum(), len(is_yes)),
        "precision": _share(hits, says_yes.sum()),
        "recall": recall,
        "f1": _share(2 * hits, says_yes.sum() + is_yes.sum()),
        "balanced_accuracy": None if recall is None or specificity is None else (recall + specificity) / 2,
    }


def thresholds_by(
    rule: Threshold, tasks: Sequence[Task], stored: ByRule | None, run: Path
) -> dict[str, float]:
    """Give each binary task's threshold: a number that the user gave, or the one that the run `stored` for a rule."""
    names = [task.name for task in tasks if is_binary(task)]
    if not names:
        raise InputError("A threshold is for binary tasks, and this run has none. Leave it out.")
    asked = dict(rule) if isinstance(rule, Mapping) else dict.fromkeys(names, rule)
    for name in asked.keys() - set(names):
        raise unknown("binary task", name, names)
    by_rule = {name: str(one) for name, one in asked.items() if one in RULES}
    numbers = {name: _as_probability(asked.get(name, USUAL)) for name in names if name not in by_rule}
    if not by_rule:
        return numbers
    if stored is None:
        raise InputError(
            f"The run in {run} is from a release that chose no thresholds. Give a number, as in --threshold 0.3, or "
            f"train it again: mtg fit --config {run / 'config.yaml'} --out NEW_RUN"
        )
    unchosen = [name for name in by_rule if not stored.get(name)]
    if unchosen:
        log.warning(
            "Validation data lacked a class of these tasks, so their threshold is 0.5: %s", listed(unchosen)
        )
    return numbers | {name: stored.get(name, {}).get(one, USUAL) for name, one in by_rule.items()}


def decided_columns(
    task: Task, answers: np.ndarray, thresholds: np.ndarray | float, probabilities: bool
) -> dict:
    """Give a binary task's columns in a table of predictions: its class, and if asked its probability."""
    says_yes = (answers >= np.float64(thresholds)).astype(np.int64)
    classes = np.array(task.classes, dtype=object)[says_yes] if task.classes else says_yes
    positive = task.classes[-1] if task.classes else "1"
    return {task.name: classes} | ({f"{task.name}:{positive}": answers} if probabilities else {})


def _labelled(task: Task, outputs: Tensor, labels: Tensor) -> tuple[np.ndarray, np.ndarray]:
    known = labels.isfinite()
    return task.handler.decode(task, outputs[known].float()).double().numpy(), labels[known].numpy() == 1


def _share(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def _as_probability(threshold: str | float) -> float:
    try:
        value = float(threshold)
    except (TypeError, ValueError):
        value = np.nan
    if not 0 < value < 1:
        raise InputError(f"The threshold is f1, balanced, or a number between 0 and 1, found {threshold!r}.")
    return value
