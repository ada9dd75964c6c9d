"""From target columns to tasks and their labels, on all rows or on those of each value of a task column."""

import logging
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from mtg.data.columns.column import TRUTH, Column, label_of, near_twins
from mtg.data.columns.dates import holds_dates
from mtg.data.columns.lists import vectors_of
from mtg.data.columns.problems import Problems
from mtg.data.columns.selection import select
from mtg.data.columns.tags import Tags, may_list_numbers
from mtg.data.columns.task_column import FEWEST_ROWS, TaskColumn
from mtg.data.labels import OwnLabels, rows_by_task
from mtg.errors import InputError, listed, unknown
from mtg.files.rules import ReadingRules
from mtg.tasks import kind_named
from mtg.tasks.task import Task

log = logging.getLogger(__name__)

_IF_CLASSES = "If the column holds classes, set its kind to multiclass in data.kinds."

_NEGATIVE = re.compile(
    r"no?|non|nein|nee|nej|nei|nie|ne|não|nao|hayır|нет|否|いいえ|f|false|falsch|faux|falso|off|-|neg|"
    r"negati(ve?|f|vo)|absent|none|normal|healthy|control|benign|other|(no|not|non|without)[ _-].*"
)
_NEGATION = r"(in|im|ir|il|un|non|not|no|dis|nicht|kein)[ _-]?"


@dataclass(frozen=True)
class Target:
    """A task, its label for each row, and the column that they come from."""

    task: Task
    labels: np.ndarray
    column: Column


def read_target(column: Column, kind: str | None, positive: str | None, rules: ReadingRules) -> Target:
    """Read a column as a task of the given kind, or else of the kind that its cells suggest."""
    name = column.name
    kind = kind or infer_kind(column, rules)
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
        elif classes and rules.puts_negative_class_first:
            classes = negative_first(name, classes)
    labels = column.positions(classes) if classes else column.yes_or_no(_IF_CLASSES)
    return Target(Task(name, kind, classes), labels, column)


AnyTarget = TypeVar("AnyTarget", bound=Target)


def with_logarithms(
    targets: Sequence[AnyTarget], setting: bool | str | list[str], known: Sequence[str], problems: Problems
) -> list[AnyTarget]:
    """The regressions that data.log_targets picks learn their labels' logarithm. It names columns or tasks."""
    names = known if setting is True else select(setting or "", known, "target in data.log_targets")
    chosen, changed = set(names), []
    for target in targets:
        if target.task.kind == "regression" and not chosen.isdisjoint(
            (target.task.name, target.column.header)
        ):
            with problems.of(target.column.header):
                target.column.refuse(
                    target.labels <= 0,
                    "has no logarithm. Keep to labels above 0, for instance by adding 1 to counts, or leave the "
                    "column out of data.log_targets.",
                )
            target = replace(target, task=Task(target.task.name, "log_regression"))
        changed.append(target)
    if names and not problems and all(one.task.kind != "log_regression" for one in changed):
        raise InputError(
            "data.log_targets names no regression. Unset it, or set the targets' kind in data.kinds."
        )
    return changed


def find_tags(column: Column, rules: ReadingRules) -> Tags | None:
    """The column's tags, if it plainly lists some."""
    if may_list_numbers(column):
        log.warning(
            "Cells of %r are read as numbers with a decimal comma. If they list classes by number, name the column "
            "in --data.tags.",
            column.name,
        )
    if (
        column.holds_floats
        or column.declared_classes
        or holds_dates(column, rules)
        or column.holds_durations(rules)
    ):
        return None
    vectors = vectors_of(column, needs_brackets=True) if rules.reads_all_lists else None
    if vectors is not None and (np.nan_to_num(vectors) % 1).any():
        raise InputError(
            f"The target {column.name!r} holds lists of {vectors.shape[1]} numbers. Give each number a column of its "
            "own, and so a task."
        )
    tags = Tags(column, rules)
    if tags.are_plausible and not tags.are_certain:
        log.warning(
            "Each cell of %r counts as one class. If the cells list tags, name the column in --data.tags.",
            column.name,
        )
    return tags if tags.are_certain else None


def infer_kind(column: Column, rules: ReadingRules) -> str:
    """Two values make a task binary. More make it regression if they are numbers, else multi-class."""
    name = column.name
    if column.is_flag:
        return "binary"
    if rules.finds_dates and holds_dates(column, rules) and len(column.counts) > 2:
        raise InputError(
            f"The target {name!r} holds dates or times. Turn them into numbers, such as days since a start, or "
            f"add it to --data.ignore. {_IF_CLASSES}"
        )
    if column.is_quantity(rules):
        values = column.numbers(_IF_CLASSES)
        if column.holds_durations(rules):
            log.info("The target %r holds durations, which are learned and answered in seconds.", name)
        elif column.identifies_rows(values):
            raise _identifiers(name)
        if len(np.unique(values[~np.isnan(values)])) > 2:
            return "regression"
    if column.identifies_rows():
        raise _identifiers(name)
    if twins := near_twins(column.labels.categories):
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


def negative_first(name: str, classes: tuple[str, ...]) -> tuple[str, ...]:
    """Two sorted classes, swapped if the later is plainly the negative one.

    >>> negative_first("y", ("active", "inactive")), negative_first("y", ("cat", "dog"))
    (('inactive', 'active'), ('cat', 'dog'))
    """

    def negativity(label: str, other: str) -> tuple[bool, bool, bool]:
        negated = re.fullmatch(_NEGATION + re.escape(other), label)
        return bool(negated), other == name.casefold(), bool(_NEGATIVE.fullmatch(label))

    first, last = (label.casefold() for label in classes)
    return classes[::-1] if negativity(last, first) > negativity(first, last) else classes


def positive_last(name: str, classes: tuple[str, ...], positive: str) -> tuple[str, ...]:
    """The classes, with the user's choice last. A yes/no task has none, unless "no" is the choice."""
    wanted = positive if positive in classes else label_of(positive)
    if not classes and wanted in TRUTH:
        return () if TRUTH[wanted] else ("yes", "no")
    if wanted not in classes:
        raise unknown(f"class of {name!r} in data.positive:", positive, classes or ("yes", "no"))
    return classes if classes[-1] == wanted else classes[::-1]


@dataclass(frozen=True)
class OwnTarget(Target):
    """Its labels are those of `rows`: the rows of one `value` of the task column that have a label."""

    value: str
    source: str
    rows: np.ndarray


def read_own_targets(
    tasks_column: TaskColumn,
    codes: np.ndarray,
    column: Column,
    kinds: Mapping[str, str],
    positive: Mapping[str, str],
    problems: Problems,
    rules: ReadingRules,
) -> list[OwnTarget]:
    """A task for each value. `kinds` and `positive` name a task or the whole column."""
    kind = kinds.get(column.name)
    by_value = rows_by_task(np.where(column.filled, codes, -1), len(tasks_column.values))
    parts = [
        (value, rows, column.part(rows, tasks_column.task_name(value, column.name)))
        for value, rows in zip(tasks_column.values, by_value, strict=True)
    ]
    guessed = _kinds([part for _, _, part in parts], column, rules) if kind is None else {}
    targets = []
    for value, rows, part in parts:
        with problems.of(part.name):
            own_kind = kinds.get(part.name) or kind or guessed.get(part.name)
            if len(rows) < FEWEST_ROWS:  # it is left out, whatever it holds
                read = Target(Task(part.name), np.zeros(len(rows)), part)
            else:
                read = read_target(part, own_kind, positive.get(part.name, positive.get(column.name)), rules)
            targets.append(OwnTarget(read.task, read.labels, part, value, column.name, rows))
    return targets


def _kinds(parts: Sequence[Column], whole: Column, rules: ReadingRules) -> dict[str, str]:
    """A small task may lack values that its column has, which should not change its kind."""
    if whole.holds_floats:
        graded = infer_kind(whole, rules) == "regression"
        numbers = whole.numbers()
        counts = rules.keeps_counts_numeric and not ((numbers < 0) | (numbers % 1 > 0)).any()
        return {
            part.name: "regression" if graded and (counts or not part.is_flag) else "binary" for part in parts
        }
    words = [part for part in parts if part.is_flag or not part.is_quantity(rules)]
    many = {frozenset(part.counts) for part in words if len(part.counts) > 2 and not part.is_flag}
    kinds = {
        part.name: "multiclass"
        for part in words
        if len(part.counts) == 2 and any(classes.issuperset(part.counts) for classes in many)
    }
    if not whole.identifies_rows() and not near_twins(
        whole.labels.categories
    ):  # in a few rows, every class may be new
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


def as_examples(targets: Sequence[OwnTarget]) -> tuple[OwnLabels, np.ndarray]:
    """An example for each label, in the table's order, and the row that each comes from."""
    rows = np.concatenate([one.rows for one in targets])
    task = np.repeat(np.arange(len(targets)), [len(one.rows) for one in targets])
    order = rows.argsort(kind="stable")
    return OwnLabels(np.concatenate([one.labels for one in targets])[order], task[order], len(targets)), rows[
        order
    ]
