"""The tasks of a table that a trained model does not have yet, with labels read as training read its own."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mtg.data.columns.column import Column
from mtg.data.columns.new_labels import check_table, read_task
from mtg.data.columns.problems import Problems
from mtg.data.columns.reading import Reading
from mtg.data.columns.splits import TEST, read_splits
from mtg.data.columns.summary import describe, warn_of_minus_one
from mtg.data.columns.targets import Target, read_target
from mtg.data.columns.task_column import FEWEST_ROWS, TaskColumn, as_written, check_spellings, read_values
from mtg.data.columns.unknowns import Unknowns
from mtg.data.labels import rows_by_task
from mtg.errors import InputError, listed
from mtg.tasks.task import Task

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class NewTask:
    """A fitted task, the rows that have a label of it, and those labels as its loss takes them."""

    task: Task
    rows: np.ndarray
    labels: np.ndarray


def read_new_tasks(
    labels: pd.DataFrame | np.ndarray,
    names: pd.Series,
    column: TaskColumn,
    tasks: Sequence[Task],
    reading: Reading,
    split_column: str | None,
) -> tuple[list[NewTask], TaskColumn]:
    """`names` has each row's value of the task column. Also gives that column with the new values."""
    values, codes = _new_values(names, column)
    if isinstance(labels, pd.DataFrame):
        check_table(labels, column.targets)
        if split_column in labels and (is_test := _test_rows(labels[split_column], reading)).any():
            log.warning("Rows that %r marks as test rows are left out (%d).", split_column, is_test.sum())
            codes = np.where(is_test, -1, codes)
    found, forms = [], [_forms([tasks[i] for i in known if i >= 0]) for known in column.tasks_among(tasks).T]
    targets = []
    with Problems() as problems:
        for value, rows in zip(values, rows_by_task(codes, len(values)), strict=True):
            for place, target in enumerate(column.targets):
                cells = labels[target].take(rows) if isinstance(labels, pd.DataFrame) else labels[rows, place]
                with problems.of(name := column.task_name(value, target)):
                    read = _read(name, cells, forms[place], reading)
                    if len(column.targets) == 1 or not np.isnan(read.labels).all():
                        found.append(_fitted(read.task, rows, read.labels))
                        targets.append(read)
    if not found:
        raise InputError("Every label is missing, so there is no task to add. Check the labels.")
    warn_of_minus_one(targets, [])
    describe(targets)
    left_out = [value for value in column.left_out if value not in values]
    return found, replace(column, values=[*column.values, *values], left_out=left_out)


def _new_values(names: pd.Series, column: TaskColumn) -> tuple[list[str], np.ndarray]:
    if not len(names):
        raise InputError("The input has no rows, so there is no task to add. Check the input.")
    values, codes = read_values(column.name, as_written(names), any_count=True)
    places = column.positions(pd.Series(values), Unknowns("skip"))
    if taken := [repr(value) for value, place in zip(values, places, strict=True) if place >= 0]:
        raise InputError(
            f"The run already has the task {listed(taken)}. Remove those rows, or give them a new name. To learn "
            "from more rows of an old task, train again."
        )
    column.check_zeros(values)
    check_spellings([*column.values, *values])
    return values, codes


def _test_rows(splits: pd.Series, reading: Reading) -> np.ndarray:
    return read_splits(Column(str(splits.name), [reading.typed(splits)])) == TEST


def _forms(tasks: Sequence[Task]) -> list[Task]:
    """A task of each kind and set of classes: those with classes first, and then the commonest."""
    counts = Counter((task.kind, task.classes) for task in tasks)
    by_form = {(task.kind, task.classes): task for task in tasks}
    return [
        by_form[form]
        for form in sorted(counts, key=lambda form: (not by_form[form].class_count, -counts[form]))
    ]


def _read(name: str, cells: pd.Series | np.ndarray, forms: Sequence[Task], reading: Reading) -> Target:
    """Like the first of the `forms` that can have these labels. Where there are several, it may have a new one."""
    faults = []
    for form in forms:
        task = replace(form, name=name)
        try:
            if isinstance(cells, np.ndarray):
                target = Target(task, cells, Column(name, [pd.Series(cells, name=name)]))
            else:
                target = read_task(cells, task, reading, None)
            task.check(target.labels)
        except InputError as fault:
            faults.append(fault)
        else:
            return target
    if len(forms) == 1 or isinstance(cells, np.ndarray):
        raise faults[0]
    return read_target(Column(name, [reading.typed(cells)]), None, None, reading.own_rows_rule_set)


def _fitted(task: Task, rows: np.ndarray, labels: np.ndarray) -> NewTask:
    known = ~np.isnan(labels)
    if (count := int(known.sum())) < FEWEST_ROWS:
        raise InputError(
            f"Task {task.name!r} has too few labelled rows to be placed: {count}, and it needs at least "
            f"{FEWEST_ROWS}. Add rows, or leave it out."
        )
    task = replace(task.fitted(labels), own_examples=(count, 0))
    return NewTask(task, rows[known], task.standardised(labels[known]))
