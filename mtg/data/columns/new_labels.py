"""The labels of a trained model's tasks in a new table, read as training read them."""

import logging
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mtg.data.columns.column import Column
from mtg.data.columns.problems import Problems, all_or_some, check_no_total
from mtg.data.columns.reading import Reading
from mtg.data.columns.summary import warn_of_new_labels
from mtg.data.columns.tags import POSITIONS, Tags
from mtg.data.columns.targets import Target
from mtg.data.columns.unknowns import SETTING, Unknowns
from mtg.data.labels import rows_by_task
from mtg.errors import InputError, listed
from mtg.tasks.task import Task

log = logging.getLogger(__name__)


def label_columns(tasks: Sequence[Task], reading: Reading) -> list[str]:
    """The columns that hold the tasks' labels."""
    of_tags = {task: column for column, tags in reading.tags.items() for task in tags["tasks"].values()}
    return list(dict.fromkeys(of_tags.get(task.name, task.name) for task in tasks))


def read_labels(
    table: pd.DataFrame, tasks: Sequence[Task], reading: Reading, unknowns: Unknowns
) -> np.ndarray:
    """Shape (rows, tasks), with NaN for a missing label. The table holds the label columns verbatim."""
    names, by_name = label_columns(tasks, reading), {task.name: task for task in tasks}
    check_table(table, names)
    labels: dict[str, np.ndarray] = {}
    targets = []
    with Problems() as problems:
        for name in names:
            with problems.of(name):
                if name in reading.tags:
                    labels |= _tag_labels(table[name], reading)
                else:
                    targets.append(read_task(table[name], by_name[name], reading, unknowns))
                    labels[name] = targets[-1].labels
    warn_of_new_labels(targets)
    return np.column_stack([labels[task.name] for task in tasks])


def read_own_labels(
    table: pd.DataFrame,
    names: Sequence[str],
    positions: np.ndarray,
    tasks: Sequence[Task],
    reading: Reading,
    unknowns: Unknowns,
) -> np.ndarray:
    """Where each task has its own rows. `positions` has the task of each row and target column, or -1."""
    check_table(table, names)
    labels = np.full(positions.shape, np.nan)
    targets = []
    with Problems() as problems:
        for name, task_of_row, found in zip(names, positions.T, labels.T, strict=True):
            for task, rows in zip(tasks, rows_by_task(task_of_row, len(tasks)), strict=True):
                with problems.of(task.name):
                    if len(rows):
                        targets.append(read_task(table[name].take(rows), task, reading, unknowns))
                        found[rows] = targets[-1].labels
    warn_of_new_labels(targets)
    return labels


def check_table(table: pd.DataFrame, names: Sequence[str]) -> None:
    if lacking := [repr(name) for name in names if name not in table.columns]:
        raise InputError(
            f"{table.attrs['source']} lacks the target column {all_or_some(lacking)}. Its header has: "
            f"{listed(table.attrs.get('header', table.columns))}. Add or rename the column; empty cells are allowed."
        )
    check_no_total(table)


def read_task(cells: pd.Series, task: Task, reading: Reading, unknowns: Unknowns | None) -> Target:
    """Read a task's labels. Without `unknowns`, a new class cannot be skipped."""
    column = Column(task.name, [reading.typed(cells, task.classes)])
    return Target(task, _labels(column, task, unknowns), column)


def _labels(column: Column, task: Task, unknowns: Unknowns | None) -> np.ndarray:
    if task.handler.label_type == "number":
        return column.numbers()
    if column.holds_minus_one and "0" in column.counts and "-1" not in task.classes:
        column.refuse(
            np.asarray(column.labels == "-1"),
            "stands beside 0, so it cannot mean no. Correct it, or leave the cell empty.",
        )
    classes = task.classes or ("no", "yes")
    labels = column.positions(classes)
    is_new = np.isnan(labels) & column.filled
    if is_new.any() and not (unknowns and unknowns.are_skipped):
        fault = (
            f"is not a class that training saw: {listed(classes)}"
            if task.classes
            else "is neither yes nor no"
        )
        strangers = listed(map(repr, column.labels[is_new].unique()))
        other_fix = f", or count it as an error with {SETTING}" if unknowns else ""
        column.refuse(is_new, f"{fault}. Correct each {strangers}{other_fix}.")
    if unknowns:
        unknowns.labels += Counter({task.name: int(is_new.sum())})
    if (
        column.holds_minus_one
        and "-1" not in task.classes
        and (np.isnan(labels).any() or len(column.counts) > 2)
    ):
        log.warning("-1 is read as no in %r. If it means unsure, leave those cells empty.", task.name)
    return labels


def _tag_labels(cells: pd.Series, reading: Reading) -> dict[str, np.ndarray]:
    name = str(cells.name)
    stored = reading.tags[name]
    column = Column(name, [reading.typed(cells, as_text=True)])
    # The stored separator comes first, and a file that uses another is read by its own.
    readings = [Tags(column, reading.rule_set, stored["separator"])]
    if stored["separator"] != POSITIONS:
        readings.append(Tags(column, reading.rule_set))
    elif not column.filled.any():
        return dict.fromkeys(stored["tasks"].values(), np.full(len(cells), np.nan))
    elif readings[0].names != list(stored["tasks"]):
        column.refuse(
            column.filled,
            f"is not as long as the vectors of training, of {len(stored['tasks'])}. Correct it.",
        )
    tags = min(readings, key=lambda tags: len(set(tags.names) - stored["tasks"].keys()))
    if unseen := [repr(tag) for tag in tags.names if tag not in stored["tasks"]]:
        log.warning("Training never saw these tags of %r, so they are not scored: %s", name, listed(unseen))
    return {task: tags.flags(tag) for tag, task in stored["tasks"].items()}
