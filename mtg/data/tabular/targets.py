"""From a target column to its tasks and their labels."""

import logging
from dataclasses import dataclass

import numpy as np

from mtg.data.tabular.column import Column
from mtg.data.tabular.dates import holds_dates
from mtg.data.tabular.positive import negative_first, positive_last
from mtg.data.tabular.tags import Tags
from mtg.errors import InputError, listed
from mtg.tasks import kind_named
from mtg.tasks.task import Task

log = logging.getLogger(__name__)

_IF_CLASSES = "If the column holds classes, set its kind to multiclass in data.kinds."


@dataclass(frozen=True)
class Target:
    """A task, its label for each row, and the column that they come from."""

    task: Task
    labels: np.ndarray
    column: Column


def read_target(column: Column, kind: str | None, positive: str | None, legacy: bool) -> Target:
    """Read the column as its kind takes it. `legacy` sorts two classes, and knows no dates or censored numbers."""
    name, kind = column.name, kind or infer_kind(column, legacy)
    label_type = kind_named(kind).label_type
    if positive is not None and label_type != "flag":
        raise InputError(
            f"data.positive names {name!r}, which is a {kind} task. Name only binary tasks there."
        )
    if label_type == "number":
        return Target(Task(name, kind), column.numbers(_IF_CLASSES), column)

    classes: tuple[str, ...] = ()
    if label_type == "class" or not column.is_flag:
        classes = tuple(column.labels.categories)
        if len(classes) < 2:  # it is left out once the splits are known
            return Target(Task(name), np.where(column.labels.codes < 0, np.nan, 0), column)
    if label_type == "flag":
        if len(classes) > 2:
            raise InputError(
                f"Task {name!r} is set to {kind}, and has {len(classes):,} classes: {listed(classes)}. "
                "Correct the labels, map them with --data.label_map, or change its kind."
            )
        if positive is not None:
            classes = positive_last(name, classes, positive)
        elif classes and not legacy:
            classes = negative_first(name, classes)
    labels = column.positions(classes) if classes else column.yes_or_no(_IF_CLASSES)
    return Target(Task(name, kind, classes), labels, column)


def find_tags(column: Column) -> Tags | None:
    """The column's tags, if it plainly lists some."""
    if column.holds_floats or column.declared_classes or holds_dates(column):
        return None
    tags = Tags(column)
    if tags.are_plausible and not tags.are_certain:
        log.warning(
            "Each cell of %r counts as one class. If the cells list tags, name the column in --data.tags.",
            column.name,
        )
    return tags if tags.are_certain else None


def infer_kind(column: Column, legacy: bool) -> str:
    """Two values make a task binary. More make it regression if they are numbers, else multi-class."""
    name = column.name
    if column.is_flag:
        return "binary"
    if not legacy and holds_dates(column) and len(column.counts) > 2:
        raise InputError(
            f"The target {name!r} holds dates or times. Turn them into numbers, such as days since a start, or "
            f"add it to --data.ignore. {_IF_CLASSES}"
        )
    if column.is_quantity(legacy):
        values = column.numbers(_IF_CLASSES)
        if column.identifies_rows(values):
            raise _identifiers(name)
        if len(np.unique(values[~np.isnan(values)])) > 2:
            return "regression"
    if column.identifies_rows():
        raise _identifiers(name)
    if twins := column.near_twins():
        raise InputError(
            f"Task {name!r} has both the class {twins[0]!r} and {twins[1]!r}. Spell each class one way, or "
            "set the task's kind in data.kinds to keep them apart."
        )
    return "multiclass" if len(column.counts) > 2 else "binary"


def _identifiers(name: str) -> InputError:
    return InputError(
        f"The target {name!r} looks like identifiers or free text. Add it to --data.ignore, or to --data.tags "
        "if it lists tags, or set its kind in data.kinds if it is a task."
    )
