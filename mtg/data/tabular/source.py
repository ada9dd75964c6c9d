"""A table whose columns are the features and the targets."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mtg.data.columns.problems import Problems
from mtg.data.columns.selection import select
from mtg.data.columns.source import LabelledDataModule, TableSource, is_given
from mtg.data.columns.splits import TRAIN
from mtg.data.examples import Examples
from mtg.data.tabular.features import EncodedRows, Feature, FeatureKind, fit_feature
from mtg.data.tabular.preprocessor import TablePreprocessor
from mtg.errors import InputError, listed

log = logging.getLogger(__name__)


class Table(LabelledDataModule):
    """A DataFrame, or CSV, TSV, ARFF, Parquet or xlsx. Each column that has no other use is a feature.

    >>> frame = pd.DataFrame({"x": np.linspace(0, 1, 40), "pet": ["cat", "dog"] * 20})
    >>> Table(frame, targets="pet").tasks[0].classes
    ('cat', 'dog')
    """

    path_arguments: tuple[str, ...] = ("path", "val_path", "test_path")

    def __init__(
        self,
        path: TableSource | None = None,
        targets: str | list[str] | None = None,
        val_path: TableSource | None = None,
        test_path: TableSource | None = None,
        categorical: str | list[str] = "",
        numeric: str | list[str] = "",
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
        """
        super().__init__(**kwargs)
        self.path, self.val_path, self.test_path = path, val_path, test_path
        self.targets, self.categorical, self.numeric = targets, categorical, numeric

    def load(self) -> Examples:
        if not is_given(self.path):
            raise InputError("The table is not set. Give it with --data.path FILE.")
        if not self.targets:
            raise InputError("The targets are not set. Name their columns with --data.targets NAME,GLOB*.")
        tables = self._read_tables((self.path, self.val_path, self.test_path), self.targets)
        names = self._target_names(tables[TRAIN], self.targets)
        with Problems() as problems:
            labelled = self._read_labels(tables, names, problems)
            others = self._free_columns(tables[TRAIN], names)
            features = self._fit_features(tables, others, labelled.training_rows, problems)
        inputs = EncodedRows(features, list(tables.values()))
        source = None if isinstance(self.path, pd.DataFrame) else Path(self.path).name
        return labelled.examples(inputs, TablePreprocessor(features, labelled.reading), source)

    def _fit_features(
        self, tables: Mapping[int, pd.DataFrame], names: Sequence[str], train: np.ndarray, problems: Problems
    ) -> list[Feature]:
        kinds: dict[str, FeatureKind] = dict.fromkeys(select(self.numeric, names, "feature"), "number")
        for name in select(self.categorical, names, "feature"):
            if kinds.setdefault(name, "category") != "category":
                raise InputError(
                    f"Column {name!r} is in both data.numeric and data.categorical. Keep it in one."
                )
        fitted = {}
        for name in names:
            with problems.of(name):
                column = self._column(name, tables)
                fitted[name] = fit_feature(column, kinds.get(name), train, self._reading.legacy)
        if problems:
            return []
        features = [feature for feature in fitted.values() if feature]
        if not features:
            raise InputError(
                f"{tables[TRAIN].attrs['source']} has no feature that varies in the {len(train):,} training rows. "
                "Check --data.targets and --data.ignore."
            )
        titles = {"category": "Categorical features", "date": "Dates, encoded as time"}
        by_title: dict[str, list[str]] = {}
        for name, feature in fitted.items():
            title = titles.get(feature["kind"], "Numeric features") if feature else "Constant, so left out"
            by_title.setdefault(title, []).append(name)
        for title, members in by_title.items():
            log.info("%s (%d): %s", title, len(members), listed(members))
        return features
