"""From a task column and the target columns to tasks that each have their own rows."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mtg.data.labels import OwnLabels, rows_by_task
from mtg.data.tabular import summary
from mtg.data.tabular.column import Column
from mtg.data.tabular.problems import Problems, all_or_some
from mtg.data.tabular.splits import TEST, TRAIN, VAL
from mtg.data.tabular.targets import Target, infer_kind, read_target
from mtg.data.tabular.task_column import FEWEST_ROWS, TaskColumn
from mtg.errors import InputError, listed
from mtg.tasks.task import MAX_TASKS, Task

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class OwnTarget(Target):
    """Its labels are those of `rows`: the rows of one `value` of the task column that have a label."""

    value: str
    source: str
    rows: np.ndarray


def read_own_targets(
    layout: TaskColumn,
    codes: np.ndarray,
    column: Column,
    kinds: Mapping[str, str],
    positive: Mapping[str, str],
    problems: Problems,
) -> list[OwnTarget]:
    """A task for each value. `kinds` and `positive` name a task or the whole column."""
    kind = kinds.get(column.name)
    by_value = rows_by_task(np.where(column.filled, codes, -1), len(layout.values))
    parts = [
        (value, rows, column.part(rows, layout.task_name(value, column.name)))
        for value, rows in zip(layout.values, by_value, strict=True)
    ]
    guessed = _kinds([part for _, _, part in parts], column) if kind is None else {}
    targets = []
    for value, rows, part in parts:
        with problems.of(part.name):
            own_kind = kinds.get(part.name) or kind or guessed.get(part.name)
            if len(rows) < FEWEST_ROWS:  # it is left out, whatever it holds
                read = Target(Task(part.name), np.zeros(len(rows)), part)
            else:
                read = read_target(part, own_kind, positive.get(part.name, positive.get(column.name)), False)
            targets.append(OwnTarget(read.task, read.labels, part, value, column.name, rows))
    return targets


def _kinds(parts: Sequence[Column], whole: Column) -> dict[str, str]:
    """A small task may lack values that its column has, which should not change its kind."""
    if whole.holds_floats:
        graded = infer_kind(whole, legacy=False) == "regression"
        return {part.name: "regression" if graded and not part.is_flag else "binary" for part in parts}
    words = [part for part in parts if part.is_flag or not part.is_quantity(legacy=False)]
    many = {frozenset(part.counts) for part in words if len(part.counts) > 2 and not part.is_flag}
    kinds = {
        part.name: "multiclass"
        for part in words
        if len(part.counts) == 2 and any(classes.issuperset(part.counts) for classes in many)
    }
    if not whole.identifies_rows() and not whole.near_twins():  # in a few rows, every class may be new
        kinds |= {part.name: "multiclass" for part in words if frozenset(part.counts) in many}
    return kinds


def class_codes(targets: Sequence[OwnTarget], rows: int) -> list[np.ndarray]:
    """For each target column, a number for each row's pair of task and class. A regression has one class."""
    by_source: dict[str, np.ndarray] = defaultdict(lambda: np.full(rows, np.nan))
    first: dict[str, int] = defaultdict(int)
    for one in targets:
        by_source[one.source][one.rows] = first[one.source] + (one.labels if one.task.class_count else 0)
        first[one.source] += max(one.task.class_count, 1)
    return list(by_source.values())


def learnable(targets: Sequence[OwnTarget], splits: np.ndarray) -> list[OwnTarget]:
    """The targets that can be trained and validated. The others are named, with the cause."""
    kept, by_fault = [], defaultdict(list)
    for one in targets:
        own = {"train": splits[one.rows] == TRAIN, "val": splits[one.rows] == VAL}
        if len(one.rows) < FEWEST_ROWS:
            by_fault[f"fewer than {FEWEST_ROWS} labelled rows, too few to split"].append(repr(one.task.name))
        elif fault := summary.fault_of(one, own):
            by_fault[fault].append(repr(one.task.name))
        else:
            kept.append(one)
    faults = " ".join(f"{all_or_some(names)}: {fault}." for fault, names in by_fault.items())
    if targets and not kept:
        raise InputError(f"No task can be learned. Add rows, or check --data.task_column. {faults}")
    if faults:
        log.warning("Tasks left out (%d). %s", len(targets) - len(kept), faults)
    if len(kept) > MAX_TASKS:
        raise InputError(f"mtg takes 1 to {MAX_TASKS:,} tasks, found {len(kept):,}. Choose fewer targets.")
    return kept


def describe(targets: Sequence[OwnTarget], splits: np.ndarray) -> None:
    sizes = [len(one.rows) for one in targets]
    log.info("Each task has its own rows: from %s to %s.", f"{min(sizes):,}", f"{max(sizes):,}")
    summary.describe(targets)
    summary.warn_of_rare(targets, [splits[one.rows] == VAL for one in targets])
    if untested := [repr(one.task.name) for one in targets if not (splits[one.rows] == TEST).any()]:
        log.warning("No test row, so not in the test totals: %s", listed(untested))


def as_examples(targets: Sequence[OwnTarget]) -> tuple[OwnLabels, np.ndarray]:
    """An example for each label, in the table's order, and the row that each comes from."""
    rows = np.concatenate([one.rows for one in targets])
    task = np.repeat(np.arange(len(targets)), [len(one.rows) for one in targets])
    order = rows.argsort(kind="stable")
    return OwnLabels(np.concatenate([one.labels for one in targets])[order], task[order], len(targets)), rows[
        order
    ]
