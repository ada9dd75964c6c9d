"""From a source's tables to its tasks, labels and splits."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mtg.data.columns import summary
from mtg.data.columns.column import Column
from mtg.data.columns.problems import Problems
from mtg.data.columns.reading import Reading
from mtg.data.columns.selection import by_name, select
from mtg.data.columns.splits import (
    TRAIN,
    Splitting,
    names_splits,
    rows_by_split,
)
from mtg.data.columns.tags import Tags, task_names
from mtg.data.columns.targets import (
    Target,
    as_examples,
    find_tags,
    read_own_targets,
    read_target,
    with_logarithms,
)
from mtg.data.columns.task_column import TaskColumn, check_spellings, read_values
from mtg.data.examples import ChosenRows, Examples, Rows
from mtg.data.labels import OwnLabels
from mtg.data.preprocessor import Preprocessor
from mtg.errors import InputError
from mtg.tasks.task import Task


@dataclass(frozen=True)
class Labelled:
    """The tasks that can be learned, their labels, the splits, and `Reading` as it is stored.

    The examples are the table's rows, unless `rows` says which row each one comes from.
    """

    tasks: list[Task]
    labels: np.ndarray | OwnLabels
    splits: dict[str, np.ndarray]
    reading: dict[str, Any]
    row_groups: np.ndarray | None = None
    rows: np.ndarray | None = None

    @property
    def training_rows(self) -> np.ndarray:
        return self.splits["train"] if self.rows is None else np.unique(self.rows[self.splits["train"]])

    def examples(self, inputs: Rows, preprocessor: Preprocessor | None, source: str | None) -> Examples:
        """`inputs` has the table's rows."""
        inputs = inputs if self.rows is None else ChosenRows(inputs, self.rows)
        return Examples(
            self.tasks,
            inputs,
            self.labels,
            self.splits,
            preprocessor,
            source=source,
            row_groups=self.row_groups,
        )


@dataclass(frozen=True)
class LabelReader:
    """The settings are those of `LabelledDataModule`."""

    reading: Reading
    kinds: Mapping[str, str]
    positive: Mapping[str, Any]
    tags: str | list[str]
    log_targets: bool | str | list[str]
    task_column: str | None

    def read(self, splitting: Splitting, names: Sequence[str], problems: Problems) -> Labelled:
        """A column with a fault goes to `problems`, and gives no task."""
        tables = splitting.tables
        if self.task_column:
            return self._read_own_labels(self.task_column, splitting, names, problems)
        kinds = by_name(self.kinds, names, "target in data.kinds")
        targets, tags = self._read_targets(tables, names, kinds, problems)
        targets = with_logarithms(targets, self.log_targets, names, problems)
        split_of_row, groups = splitting.of_shared_rows(targets)
        splits = rows_by_split(split_of_row)
        if not problems:
            summary.warn_of_minus_one(targets, [one for one in targets if one.column.name not in kinds])
            targets = summary.learnable(targets, splits)
            summary.describe(targets)
            summary.warn_of_rare(targets, [splits["val"]] * len(targets))
        labels = np.empty((sum(map(len, tables.values())), len(targets)), order="F")
        for position, target in enumerate(targets):
            labels[:, position] = target.labels
        return Labelled(
            [one.task for one in targets], labels, splits, asdict(replace(self.reading, tags=tags)), groups
        )

    def _read_own_labels(
        self, task_column: str, splitting: Splitting, names: Sequence[str], problems: Problems
    ) -> Labelled:
        tables = splitting.tables
        values: list[str] = []
        codes = np.full(sum(map(len, tables.values())), -1)
        with problems.of(task_column):
            values, codes = read_values(task_column, Column.of(task_column, tables.values()).texts)
            check_spellings(values)
        tasks_column, targets = TaskColumn(task_column, list(names), values), []
        known = [*names, *(tasks_column.task_name(value, name) for name in names for value in values)]
        kinds = by_name(self.kinds, known, "target or task in data.kinds")
        positive = by_name(self.positive, known, "target or task in data.positive")
        for name in names:
            with problems.of(name):
                column = checked_column(name, tables)
                targets += read_own_targets(
                    tasks_column, codes, column, kinds, positive, problems, self.reading.own_rows_rule_set
                )

        targets = with_logarithms(targets, self.log_targets, known, problems)
        splits, groups = splitting.of_own_rows(targets, codes, values)
        targets = summary.learnable_own(targets, splits)
        if problems:
            return Labelled([], np.empty((len(codes), 0)), rows_by_split(splits), {})

        summary.warn_of_minus_one(
            targets, [one for one in targets if kinds.keys().isdisjoint((one.source, one.task.name))]
        )
        summary.describe_own(targets, splits)
        kept = {one.value for one in targets}
        tasks_column = replace(
            tasks_column,
            values=[value for value in values if value in kept],
            left_out=[value for value in values if value not in kept],
        )
        labels, rows = as_examples(targets)
        reading = asdict(replace(self.reading, task_column=asdict(tasks_column)))
        return Labelled(
            [one.task for one in targets], labels, rows_by_split(splits[rows]), reading, groups[rows], rows
        )

    def _read_targets(
        self,
        tables: Mapping[int, pd.DataFrame],
        names: Sequence[str],
        kinds: Mapping[str, str],
        problems: Problems,
    ) -> tuple[list[Target], dict[str, dict[str, Any]]]:
        """Also gives `Reading.tags`."""
        positive = by_name(self.positive, names, "target in data.positive")
        listing_tags = select(self.tags, names, "target in data.tags")
        rules = self.reading.rule_set
        targets, stored_tags, taken = [], {}, set(tables[TRAIN].columns)
        for name in names:
            with problems.of(name):
                column = checked_column(name, tables)
                tags = Tags(column, rules) if name in listing_tags else None
                if tags is None and rules.finds_tags and name not in kinds:
                    tags = find_tags(column, rules)
                if tags is None:
                    targets.append(read_target(column, kinds.get(name), positive.get(name), rules))
                    continue
                tasks = task_names(name, tags, taken)
                taken.update(tasks.values())
                targets += [Target(Task(task), tags.flags(tag), column) for tag, task in tasks.items()]
                stored_tags[name] = {"separator": tags.separator, "tasks": tasks}
        return targets, stored_tags


def checked_column(name: str, tables: Mapping[int, pd.DataFrame]) -> Column:
    """A target or a feature."""
    column = Column.of(name, tables.values())
    if names_splits(column):
        raise InputError(f"Column {name!r} names splits. Give it as --data.split_column or --data.ignore.")
    return column
