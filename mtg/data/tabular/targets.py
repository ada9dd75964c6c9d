"""From a target column to a task and its labels."""

import logging
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from mtg.data.tabular.column import Column
from mtg.errors import InputError, listed
from mtg.tasks.task import Kind, Task

log = logging.getLogger(__name__)

_IF_CLASSES = "If the column holds classes, set its kind to multiclass in data.kinds."


def read_target(column: Column, kind: Kind | None = None) -> tuple[Task, np.ndarray]:
    """Two values make a task binary. More make it regression if they are numbers, else multi-class."""
    name = column.name
    if kind in (None, "binary") and column.is_flag:
        flags = column.flags(_IF_CLASSES)
        column.refuse((flags != 0) & (flags != 1) & ~np.isnan(flags), f"is neither yes nor no. {_IF_CLASSES}")
        return Task(name), flags
    if kind == "regression" or (kind is None and column.is_numeric and not column.declared_classes):
        values = column.numbers(_IF_CLASSES)
        if kind is None and column.identifies_rows(values):
            raise _identifiers(name)
        if kind == "regression" or len(np.unique(values[~np.isnan(values)])) > 2:
            return Task(name, "regression"), values
    if kind is None and column.identifies_rows():
        raise _identifiers(name)

    classes = tuple(column.labels.categories)
    labels = np.where(column.labels.codes < 0, np.nan, column.labels.codes)
    if len(classes) < 2:
        return Task(name), labels  # refused once the splits are known, as a task with nothing to learn
    if kind == "binary" and len(classes) > 2:
        raise InputError(
            f"Task {name!r} is set to binary, and has {len(classes):,} classes: {listed(classes)}. "
            "Correct the labels, or change its kind."
        )
    if kind is None and (twins := column.near_twins()):
        raise InputError(
            f"Task {name!r} has both the class {twins[0]!r} and {twins[1]!r}. Spell each class one way, or "
            "set the task's kind in data.kinds to keep them apart."
        )
    return Task(name, kind or ("binary" if len(classes) == 2 else "multiclass"), classes), labels


def log_kinds(tasks: Sequence[Task]) -> None:
    by_kind = defaultdict(list)
    for task in tasks:
        detail = f"{len(task.classes)} classes" if task.kind == "multiclass" else "".join(task.classes[-1:])
        by_kind[task.kind].append(f"{task.name} ({detail})" if detail else task.name)
    for kind, names in by_kind.items():
        log.info("%s tasks (%d): %s", kind.capitalize(), len(names), _all_or_some(names))


def _all_or_some(names: Sequence[str]) -> str:
    line = ", ".join(names)
    return line if len(line) <= 600 else listed(names)


def _identifiers(name: str) -> InputError:
    return InputError(
        f"The target {name!r} looks like identifiers or free text. Add it to --data.ignore, or set its "
        "kind in data.kinds if it is a task."
    )
