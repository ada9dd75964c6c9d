"""What the sources whose labels come in a table share: targets, kinds and splits."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias, TypeGuard

import numpy as np
import pandas as pd

from mtg.data.columns import summary
from mtg.data.columns.column import Column
from mtg.data.columns.problems import Problems, check_no_total
from mtg.data.columns.reading import RULES, Reading, label_map_of, words_of
from mtg.data.columns.selection import by_name, patterns_of, select
from mtg.data.columns.splits import (
    TEST,
    TRAIN,
    VAL,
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
from mtg.data.module import TaskDataModule
from mtg.data.preprocessor import Preprocessor
from mtg.errors import InputError, listed, unknown
from mtg.files.cells import tidy
from mtg.files.frames import ROW_NAMES
from mtg.files.tables import join_chunks, read_chunks
from mtg.tasks import kind_named
from mtg.tasks.task import MAX_TASKS, Task

if TYPE_CHECKING:
    TableSource: TypeAlias = str | Path | pd.DataFrame
else:
    TableSource = str  # all that a config can hold, and so all that the command line offers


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


class LabelledDataModule(TaskDataModule):
    """Its methods take the tables by split: the main one under TRAIN, and any others under VAL and TEST."""

    former_defaults: ClassVar[dict[int, dict[str, Any]]] = {
        1: {"stratify": False, "legacy_reading": True},
        2: {"rules": 2},
    }

    def __init__(
        self,
        ignore: str | list[str] = "",
        kinds: dict[str, str] | None = None,
        split_column: str | None = None,
        group_column: str | None = None,
        val_fraction: float = 0.15,
        test_fraction: float = 0.15,
        split_seed: int = 0,
        stratify: bool = True,
        tags: str | list[str] = "",
        positive: dict[str, Any] | None = None,
        label_map: dict[str, dict[Any, Any]] | None = None,
        missing: str | list[Any] | None = None,
        encoding: str | None = None,
        legacy_reading: bool = False,
        task_column: str | None = None,
        time_column: str | None = None,
        log_targets: bool | str | list[str] = False,
        rules: int = RULES,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            ignore: Columns to leave out, by name or glob.
            kinds: Overrides the inferred kinds: a target's name or glob, to binary, multiclass, regression
                or the class path of a kind.
            split_column: The column that says train, val or test.
            group_column: Rows that agree in this column, such as a patient's, stay in one split.
            val_fraction: The share of rows drawn for validation, unless a column or a file gives them.
            test_fraction: The share of rows drawn for testing, unless a column or a file gives them.
            split_seed: Seeds that draw. The run's seed does not move it.
            stratify: Swap rows where the draw leaves a rare class out of a split.
            tags: Targets whose cells list tags, by name or glob. Plain cases are found without it.
            positive: A binary target's name or glob, to the class whose probability is predicted.
            label_map: A target's name or glob, to replacements for its cells, such as {-1: missing, blank: no}.
            missing: The words for a missing value, in place of NA, ?, null and the like. An empty cell is one.
            encoding: The encoding of files that are not Unicode, such as cp1251.
            legacy_reading: Read files as mtg 0.1 did. The configs that it stored get this.
            task_column: The column that says whose example a row is, where each task has its own rows.
            time_column: Split by this column of dates or numbers: the latest rows test, and those before validate.
            log_targets: Targets whose logarithm is learned, by name or glob, or true for all regressions.
            rules: The version of the rules for splits, dates, classes and bands. A stored config keeps its own.
        """
        super().__init__(**kwargs)
        for kind in (kinds or {}).values():
            kind_named(kind)
        if not (val_fraction > 0 and test_fraction > 0 and val_fraction + test_fraction < 1):
            raise InputError(
                "data.val_fraction and data.test_fraction must be above 0, with a sum below 1, "
                f"found {val_fraction} and {test_fraction}."
            )
        if split_seed < 0:
            raise InputError(f"data.split_seed must be at least 0, found {split_seed}.")
        if rules not in (2, RULES):
            raise InputError(f"data.rules must be 2 or {RULES}, found {rules}.")
        self.rules, self.log_targets, self.time_column = rules, log_targets, tidy(time_column or "") or None
        self.ignore, self.kinds, self.split_seed = ignore, kinds or {}, split_seed
        self.split_column, self.group_column = (
            split_column and tidy(split_column),
            group_column and tidy(group_column),
        )
        self.task_column = tidy(task_column or "") or None
        if self.task_column and (tags or self.task_column in (self.split_column, self.group_column)):
            raise InputError(
                "Each task of data.task_column needs rows in every split, and one label a row. So that column "
                "cannot be data.split_column or data.group_column too, and data.tags must be unset."
            )
        self.val_fraction, self.test_fraction = val_fraction, test_fraction
        self.stratify, self.tags, self.positive = stratify, tags, positive or {}
        self.label_map = {str(name): label_map_of(cells) for name, cells in (label_map or {}).items()}
        self.encoding, self.missing, self.legacy_reading = encoding, words_of(missing), legacy_reading
        self._reading.options()  # refuses an unknown encoding

    @cached_property
    def _reading(self) -> Reading:
        return Reading(self.encoding, self.missing, self.legacy_reading, rules=self.rules)

    def _read_tables(
        self,
        sources: Sequence[TableSource | None],
        targets: str | list[str] | None,
        named: Collection[str | None] = (),
        categorical: Collection[str] = (),
    ) -> dict[int, pd.DataFrame]:
        """`named` has the further columns that the source's settings name."""
        given = {
            split: source
            for split, source in zip((TRAIN, VAL, TEST), sources, strict=True)
            if is_given(source)
        }
        if self.split_column and len(given) > 1:
            raise InputError(
                "Both data.split_column and a separate file give the splits. Set only one of them."
            )
        files = [id(source) if isinstance(source, pd.DataFrame) else str(source) for source in given.values()]
        if len(set(files)) < len(files):
            names = listed(file for file in files if isinstance(file, str)) or "a DataFrame"
            raise InputError(f"One file is given for two splits: {names}. Give each its own.")
        verbatim = patterns_of([*self.label_map, *patterns_of(self.tags), self.task_column])
        named = patterns_of(
            [*named, *patterns_of(targets), self.split_column, self.group_column, self.time_column]
        )
        classes = (
            [*self._declared_targets(targets), *categorical] if self._reading.has_current_rules else None
        )
        options = replace(self._reading, as_written=classes).options(verbatim, named=named)
        tables = {}
        for split, source in given.items():
            chunks = read_chunks(source, options)
            head = next(chunks)
            if split == TRAIN:  # a misspelt name should not have to wait for a large file
                self._target_names(head, targets)
                options = replace(options, named=head.columns.tolist())
            tables[split] = join_chunks(chain([head], chunks))
        if classes is not None:
            self._reading = replace(self._reading, as_written=list(tables[TRAIN].attrs["as_written"]))
        self._apply_label_maps(tables, self._target_names(tables[TRAIN], targets))
        needed = self._free_columns(tables[TRAIN]) + list(
            filter(None, (self.group_column, self.task_column, self.time_column))
        )
        for table in tables.values():
            if lacking := [name for name in needed if name not in table.columns]:
                raise InputError(
                    f"{table.attrs['source']} lacks the column {listed(lacking)}. Add it, or ignore it."
                )
            check_no_total(table)
        return tables

    def _declared_targets(self, targets: str | list[str] | None) -> list[str]:
        """The names and globs that data.kinds gives classes."""
        declared = [str(name) for name, kind in self.kinds.items() if kind_named(kind).label_type != "number"]
        return patterns_of(targets) if "*" in declared and targets else patterns_of(declared)

    def _apply_label_maps(self, tables: Mapping[int, pd.DataFrame], targets: Sequence[str]) -> None:
        """Type the columns that were read verbatim, since a label map or data.tags may name them."""
        label_maps: dict[str, dict[str, str]] = {}
        for pattern, cells in self.label_map.items():
            for name in select([pattern], targets, "target in data.label_map"):
                label_maps[name] = label_maps.get(name, {}) | cells
        self._reading = replace(self._reading, label_maps=label_maps)
        tags = select(self.tags, targets, "target in data.tags")
        of_a_kind = {} if self.task_column else by_name(self.kinds, targets, "target in data.kinds")
        tags += [
            name
            for name in label_maps.keys() - of_a_kind.keys()
            if not self.task_column and Tags(Column.of(name, [tables[TRAIN]])).are_certain
        ]
        for table in tables.values():
            for name in table.attrs["verbatim"].keys() & set(table.columns) - {self.task_column}:
                declared = table[name].cat.categories if Column.of(name, [table]).declared_classes else ()
                table[name] = self._reading.typed(table[name], declared, as_text=name in tags).array

    def _free_columns(self, table: pd.DataFrame, taken: Collection[str] = ()) -> list[str]:
        """The columns that are neither ignored nor used for splitting."""
        names = table.columns.tolist()
        for name in filter(None, (self.split_column, self.group_column, self.task_column, self.time_column)):
            if name not in names:
                raise unknown("column", name, names)
        aside = {
            self.split_column,
            self.group_column,
            self.task_column,
            ROW_NAMES,
            *select(self.ignore, names, "column to ignore"),
            *taken,
        }
        return [name for name in names if name not in aside]

    def _target_names(
        self, table: pd.DataFrame, targets: str | list[str] | None, taken: Collection[str] = ()
    ) -> list[str]:
        names = [name for name in self._free_columns(table, taken) if name != self.time_column]
        if targets:
            free = set(names)
            names = [
                name for name in select(targets, table.columns.tolist(), "target column") if name in free
            ]
        if not 1 <= len(names) <= MAX_TASKS:
            raise InputError(
                f"mtg takes 1 to {MAX_TASKS:,} tasks, found {len(names):,}. "
                "Check --data.targets and --data.ignore."
            )
        return names

    def _column(self, name: str, tables: Mapping[int, pd.DataFrame]) -> Column:
        """A target or a feature."""
        column = Column.of(name, tables.values())
        if names_splits(column):
            raise InputError(
                f"Column {name!r} names splits. Give it as --data.split_column or --data.ignore."
            )
        return column

    def _read_labels(
        self,
        tables: Mapping[int, pd.DataFrame],
        names: Sequence[str],
        problems: Problems,
        same_input: np.ndarray | None = None,
    ) -> Labelled:
        """A column with a fault goes to `problems`, and gives no task. See `Splitting` for `same_input`."""
        splitting = self._splitting(tables, same_input)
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
            [one.task for one in targets], labels, splits, asdict(replace(self._reading, tags=tags)), groups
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
                column = self._column(name, tables)
                targets += read_own_targets(
                    tasks_column, codes, column, kinds, positive, problems, self._reading.has_current_rules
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
        reading = asdict(replace(self._reading, task_column=asdict(tasks_column)))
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
        listing_tags, legacy = select(self.tags, names, "target in data.tags"), self._reading.legacy
        targets, stored_tags, taken = [], {}, set(tables[TRAIN].columns)
        for name in names:
            with problems.of(name):
                column = self._column(name, tables)
                tags = Tags(column) if name in listing_tags else None
                if tags is None and not (legacy or name in kinds):
                    tags = find_tags(column)
                if tags is None:
                    targets.append(read_target(column, kinds.get(name), positive.get(name), legacy))
                    continue
                tasks = task_names(name, tags, taken)
                taken.update(tasks.values())
                targets += [Target(Task(task), tags.flags(tag), column) for tag, task in tasks.items()]
                stored_tags[name] = {"separator": tags.separator, "tasks": tasks}
        return targets, stored_tags

    def _splitting(
        self, tables: Mapping[int, pd.DataFrame], same_input: np.ndarray | None = None
    ) -> Splitting:
        fractions = {TEST: self.test_fraction, VAL: self.val_fraction}
        return Splitting(
            tables,
            self.split_column,
            self.group_column,
            self.time_column,
            fractions,
            self.split_seed,
            self.stratify,
            same_input,
        )


def is_given(source: TableSource | None) -> TypeGuard[TableSource]:
    return isinstance(source, pd.DataFrame) or bool(source)
