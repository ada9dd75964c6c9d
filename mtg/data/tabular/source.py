"""A table whose columns are the features and the targets."""

import logging
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from mtg.data.columns.column import Column
from mtg.data.columns.copies import find_copies
from mtg.data.columns.dates import holds_dates, holds_numeric_dates
from mtg.data.columns.labelled import checked_column
from mtg.data.columns.problems import Problems
from mtg.data.columns.restated import warn_of_restated_targets
from mtg.data.columns.selection import patterns_of, select
from mtg.data.columns.source import LabelledDataModule, TableSource, is_given
from mtg.data.columns.splits import TRAIN, Splitting
from mtg.data.examples import Examples
from mtg.data.tabular.features import EncodedRows, Feature, FeatureKind, fit_feature
from mtg.data.tabular.preprocessor import TablePreprocessor
from mtg.data.tabular.vectors import item_name, vector_sizes, with_items
from mtg.errors import InputError, listed
from mtg.files.frames import index_types

log = logging.getLogger(__name__)

_USUAL_BATCH, _LARGEST_BATCH, _FEWEST_STEPS = 128, 512, 16


class Table(LabelledDataModule):
    """A DataFrame, or CSV, TSV, JSON Lines, ARFF, Parquet or xlsx. Each column that has no other use is a feature.

    >>> frame = pd.DataFrame({"x": np.linspace(0, 1, 40), "pet": ["cat", "dog"] * 20})
    >>> Table(frame, targets="pet").tasks[0].classes
    ('cat', 'dog')
    """

    path_arguments: tuple[str, ...] = ("path", "val_path", "test_path")
    expects_ties = True
    preset = "table"
    former_defaults: ClassVar[dict[int, dict[str, Any]]] = {2: {"batch_size": _USUAL_BATCH}}

    def __init__(
        self,
        path: TableSource | None = None,
        targets: str | list[str] | None = None,
        val_path: TableSource | None = None,
        test_path: TableSource | None = None,
        categorical: str | list[str] = "",
        numeric: str | list[str] = "",
        group_copies: bool = True,
        batch_size: int | Literal["auto"] = "auto",
        **kwargs: Any,
    ) -> None:
        """
        Args:
            path: The table's file, or from Python a DataFrame.
            targets: The columns to predict, by name or glob.
            val_path: A table of validation rows, with the same columns.
            test_path: A table of test rows, with the same columns.
            categorical: Features to take as classes whatever they look like, by name or glob.
            numeric: Features to take as numbers whatever they look like, by name or glob.
            group_copies: Keep the copies of a row in one split.
            batch_size: Examples in a training step. auto is 128, or up to 512 for many tasks with their own rows.
        """
        super().__init__(batch_size=_USUAL_BATCH if batch_size == "auto" else batch_size, **kwargs)
        self._sizes_batches = batch_size == "auto"
        self.path, self.val_path, self.test_path = path, val_path, test_path
        self.targets, self.categorical, self.numeric = targets, categorical, numeric
        self.group_copies = group_copies

    def load(self) -> Examples:
        if not is_given(self.path):
            raise InputError("The table is not set. Give it with --data.path FILE.")
        if not self.targets:
            raise InputError("The targets are not set. Name their columns with --data.targets NAME,GLOB*.")
        tables = self._read_tables(
            (self.path, self.val_path, self.test_path),
            self.targets,
            categorical=patterns_of(self.categorical),
        )
        names = self._target_names(tables[TRAIN], self.targets)
        others = self._free_columns(tables[TRAIN], names)
        tables, items = self._with_vector_items(tables, others)
        vectors = {item["in"] for item in items.values()}
        others = [name for name in others if name not in vectors] + list(items)
        splitting = self._splitting(tables, self._copies(tables, others, names))
        with Problems() as problems:
            labelled = self._read_labels(splitting, names, problems)
            rows = np.arange(len(splitting.given)) if self._trains_on_all else labelled.training_rows
            features = self._fit_features(tables, others, items, rows, problems)
        self._warn_of_dates(splitting, features)
        warn_of_restated_targets(tables[TRAIN], [one["name"] for one in features if "in" not in one], names)
        splitting.report_copies("rows", " data.group_copies sets that.")
        inputs = EncodedRows(features, list(tables.values()))
        source = None if isinstance(self.path, pd.DataFrame) else Path(self.path).name
        return labelled.examples(inputs, TablePreprocessor(features, labelled.reading), source)

    @property
    def rows_per_step(self) -> int:
        """By default two rows of each task, as far as an epoch keeps steps enough."""
        size = self.batch_size
        if (
            self._sizes_batches
            and self.task_column
            and size == _USUAL_BATCH
            and self._reading.rule_set.grows_batches
        ):
            most = min(_LARGEST_BATCH, len(self.examples.splits["train"]) // _FEWEST_STEPS)
            while size < 2 * len(self.examples.tasks) and 2 * size <= most:
                size *= 2
        return size

    def _arguments(self) -> dict[str, Any] | None:
        arguments = super()._arguments()
        return arguments | {"batch_size": "auto"} if arguments and self._sizes_batches else arguments

    def _with_vector_items(
        self, tables: dict[int, pd.DataFrame], names: Sequence[str]
    ) -> tuple[dict[int, pd.DataFrame], dict[str, Feature]]:
        """Spread any vectors over columns of their own. Also say where each of those comes from."""
        declared = select(self.categorical, names, "feature")
        candidates = [
            name for name in names if name not in declared and self._reading.rule_set.reads_all_lists
        ]
        sizes = vector_sizes(tables[TRAIN], candidates)
        items = {
            item_name(name, position): {"in": name, "position": position, "of": size}
            for name, size in sizes.items()
            for position in range(size)
        }
        return {split: with_items(table, sizes) for split, table in tables.items()}, items

    def _copies(
        self, tables: Mapping[int, pd.DataFrame], features: Sequence[str], targets: Sequence[str]
    ) -> np.ndarray | None:
        """Rows of one task may be copies. So may the inputs of several tasks, unless a column gives the groups."""
        if not (self.group_copies and self._reading.rule_set.groups_copies and features) or self.time_column:
            return None
        inputs = [*features, self.task_column] if self.task_column else features
        columns, labels = (
            [Column.of(name, tables.values()) for name in names] for names in (inputs, targets)
        )
        within_tasks = find_copies(columns, labels)
        if not (self.task_column and self._reading.rule_set.groups_all_copies) or self.group_column:
            return within_tasks
        across_tasks = find_copies(columns[:-1], labels, counts_variety=True)
        return within_tasks if across_tasks is None else across_tasks

    def _warn_of_dates(self, splitting: Splitting, features: Sequence[Feature]) -> None:
        if self.time_column or self._trains_on_all or not splitting.drawn:
            return
        dates = [
            feature["name"]
            for feature in features
            if feature["kind"] == "date" and np.abs(feature["range"]).max() > 1
        ]  # not a time of day alone
        if dates:
            log.warning(
                "The split is drawn at random over the dates in %s, so scores flatter predictions of later dates. "
                "To test on the latest rows, give --data.time_column %s.",
                listed(map(repr, dates)),
                shlex.quote(dates[0]),
            )
        elif isinstance(self.path, pd.DataFrame) and any(
            dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype)
            for dtype in index_types(self.path).values()
        ):
            log.warning(
                "The split is drawn at random over the dates in the index, so scores flatter predictions of later "
                "dates. To test on the latest rows, call reset_index(), and name the dates as time_column."
            )

    def _fit_features(
        self,
        tables: Mapping[int, pd.DataFrame],
        names: Sequence[str],
        items: Mapping[str, Feature],
        train: np.ndarray,
        problems: Problems,
    ) -> list[Feature]:
        kinds: dict[str, FeatureKind] = dict.fromkeys(
            [*select(self.numeric, names, "feature"), *items], "number"
        )
        for name in select(self.categorical, names, "feature"):
            if kinds.setdefault(name, "category") != "category":
                raise InputError(
                    f"Column {name!r} is in both data.numeric and data.categorical. Keep it in one."
                )
        if self.time_column and self.time_column in names:  # it may well number the rows
            times = Column.of(self.time_column, tables.values())
            rules = self._reading.rule_set
            is_date = holds_dates(times, rules, is_time=True) or holds_numeric_dates(
                times, rules, is_time=True
            )
            kinds.setdefault(times.name, "date" if is_date else "number")
        fitted = {}
        for name in names:
            with problems.of(name):
                column = checked_column(name, tables)
                fitted[name] = fit_feature(column, kinds.get(name), train, self._reading.rule_set)
        if problems:
            return []
        features = [feature | items.get(name, {}) for name, feature in fitted.items() if feature]
        if not features:
            raise InputError(
                f"{tables[TRAIN].attrs['source']} has no feature that varies in the {len(train):,} training rows. "
                "Check --data.targets and --data.ignore."
            )
        titles = {
            "category": "Categorical features",
            "flag": "Yes/no features",
            "date": "Dates, encoded as time",
        }
        by_title: dict[str, list[str]] = {}
        for name, feature in fitted.items():
            title = titles.get(feature["kind"], "Numeric features") if feature else "Constant, so left out"
            parts = feature.get("parts") if feature else None
            by_title.setdefault(title, []).append(f"{name} (with its {', '.join(parts)})" if parts else name)
        for title, members in by_title.items():
            log.info("%s (%d): %s", title, len(members), listed(members))
        return features
