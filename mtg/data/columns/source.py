"""What the sources whose labels come in a table share: targets, kinds and splits."""

import json
import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias, TypeGuard

import numpy as np
import pandas as pd

from mtg.classes import parameters_of
from mtg.data.columns.column import Column
from mtg.data.columns.labelled import Labelled, LabelReader
from mtg.data.columns.problems import Problems, check_no_total
from mtg.data.columns.reading import Reading, label_map_of, words_of
from mtg.data.columns.selection import by_name, patterns_of, select
from mtg.data.columns.splits import (
    TEST,
    TRAIN,
    VAL,
    Splitting,
)
from mtg.data.columns.tags import Tags
from mtg.data.module import TaskDataModule
from mtg.errors import InputError, listed, unknown
from mtg.files.cells import tidy
from mtg.files.frames import ROW_NAMES, index_types
from mtg.files.rules import FIRST_VERSION, LATEST_VERSION
from mtg.files.tables import join_chunks, read_chunks
from mtg.tasks import kind_named
from mtg.tasks.task import MAX_TASKS

log = logging.getLogger(__name__)

if TYPE_CHECKING:
    TableSource: TypeAlias = str | Path | pd.DataFrame
else:
    TableSource = str  # all that a config can hold, and so all that the command line offers


class LabelledDataModule(TaskDataModule):
    """Its methods take the tables by split: the main one under TRAIN, and any others under VAL and TEST."""

    former_defaults: ClassVar[dict[int, dict[str, Any]]] = {
        1: {"stratify": False, "legacy_reading": True},
        2: {"rules": 2},
        3: {"rules": 3},
    }
    _former_split_column: str | None = None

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
        rules: int = LATEST_VERSION,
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
        versions = range(FIRST_VERSION, LATEST_VERSION + 1)
        if rules not in versions:
            raise InputError(f"data.rules must be {' or '.join(map(str, versions))}, found {rules}.")
        self.rules, self.log_targets, self.time_column = rules, log_targets, tidy(time_column or "") or None
        self.ignore, self.kinds, self.split_seed = ignore, kinds or {}, split_seed
        self.split_column, self.group_column = (
            split_column and tidy(split_column),
            group_column and tidy(group_column),
        )
        self.task_column = tidy(task_column or "") or None
        if self.task_column and (tags or self.task_column in (self.split_column, self.group_column)):
            raise InputError(
                "Each task of data.task_column needs rows in every split, and one label per row. So that column "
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

    def _for_refit(self, inputs: Any = None, labels: Any = None) -> Self:
        source = super()._for_refit(inputs, labels)
        if inputs is not None or labels is not None:  # new rows need not say their split
            source._former_split_column = self.split_column
            source.split_column = None
            # The drawn splits are joined again, but each must first have its least size.
            source.val_fraction = 0.2
            source.test_fraction = 0.1
        return source

    def _arguments(self) -> dict[str, Any] | None:
        if not type(self).__module__.startswith("mtg."):  # a user's class may keep them in any way
            return None
        arguments = {name: getattr(self, name) for name in parameters_of(type(self))}
        try:
            return json.loads(json.dumps(arguments, default=_as_plain))
        except TypeError:
            return None

    def _read_tables(
        self,
        sources: Sequence[TableSource | None],
        targets: str | list[str] | None,
        named: Collection[str | None] = (),
        categorical: Collection[str] = (),
        texts: str | list[str] = "",
    ) -> dict[int, pd.DataFrame]:
        """`named` has the further columns that the source's settings name. Those in `texts` stay as written."""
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
        verbatim = patterns_of(
            [*self.label_map, *patterns_of(self.tags), *patterns_of(texts), self.task_column]
        )
        named = patterns_of(
            [*named, *patterns_of(targets), self.split_column, self.group_column, self.time_column]
        )
        classes = None
        if self._reading.rule_set.keeps_class_spelling:
            classes = [*self._declared_targets(targets), *categorical]
        options = replace(self._reading, as_written=classes).options(verbatim, named=named)
        tables = {}
        for split, source in given.items():
            if isinstance(source, pd.DataFrame):
                _check_index(source, [*named, *verbatim, *categorical])
            chunks = read_chunks(source, options)
            head = next(chunks)
            if split == TRAIN:  # a misspelt name should not have to wait for a large file
                self._target_names(head, targets)
                options = replace(options, named=head.columns.tolist())
            tables[split] = join_chunks(chain([head], chunks))
        if classes is not None:
            self._reading = replace(self._reading, as_written=list(tables[TRAIN].attrs["as_written"]))
        texts = select(texts, tables[TRAIN].columns.tolist(), "text column")
        self._apply_label_maps(tables, self._target_names(tables[TRAIN], targets, texts), texts)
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

    def _apply_label_maps(
        self, tables: Mapping[int, pd.DataFrame], targets: Sequence[str], texts: Collection[str]
    ) -> None:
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
            if not self.task_column
            and Tags(Column.of(name, [tables[TRAIN]]), self._reading.rule_set).are_certain
        ]
        for table in tables.values():
            for name in table.attrs["verbatim"].keys() & set(table.columns) - {self.task_column, *texts}:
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
            self._former_split_column,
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

    def _read_labels(self, splitting: Splitting, names: Sequence[str], problems: Problems) -> Labelled:
        settings = self.kinds, self.positive, self.tags, self.log_targets, self.task_column
        return LabelReader(self._reading, *settings).read(splitting, names, problems)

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
            self._reading.rule_set,
            same_input,
        )


def _as_plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return None
    return str(value.expanduser().absolute()) if isinstance(value, Path) else asdict(value)


def _check_index(frame: pd.DataFrame, wanted: Collection[str]) -> None:
    levels = list(filter(None, index_types(frame)))
    if needed := [repr(name) for name in levels if name in wanted]:
        raise InputError(
            f"{listed(needed)} is in the DataFrame's index, and mtg reads only columns. Call reset_index() first."
        )
    if levels:
        log.info("The index (%s) is not read. reset_index() would turn it into columns.", listed(levels))


def is_given(source: TableSource | None) -> TypeGuard[TableSource]:
    return isinstance(source, pd.DataFrame) or bool(source)
