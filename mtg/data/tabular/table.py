"""A table whose columns are the features and the targets."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mtg.data.examples import Examples
from mtg.data.tabular.features import EncodedRows, Feature, FeatureKind, TablePreprocessor, fit_feature
from mtg.data.tabular.labelled import LabelledDataModule
from mtg.data.tabular.names import select
from mtg.data.tabular.splits import TRAIN
from mtg.errors import InputError, listed

log = logging.getLogger(__name__)


class Table(LabelledDataModule):
    """CSV, TSV, ARFF, Parquet or xlsx. Each column that has no other use is a feature."""

    path_arguments: tuple[str, ...] = ("path", "val_path", "test_path")

    def __init__(
        self,
        path: str | None = None,
        targets: str | list[str] | None = None,
        val_path: str | None = None,
        test_path: str | None = None,
        categorical: str | list[str] = "",
        numeric: str | list[str] = "",
        **kwargs: Any,
    ) -> None:
        """
        Args:
            path: The table.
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
        if not self.path:
            raise InputError("The table is not set. Give it with --data.path FILE.")
        if not self.targets:
            raise InputError("The targets are not set. Name their columns with --data.targets NAME,GLOB*.")
        tables = self._read_tables((self.path, self.val_path, self.test_path), self.targets)
        names = self._target_names(tables[TRAIN], self.targets)
        tasks, labels = self._read_targets(tables, names)
        splits = self._split(tables)
        features = self._fit_features(tables, self._free_columns(tables[TRAIN], names), splits["train"])
        inputs = EncodedRows(features, list(tables.values()))
        return Examples(tasks, inputs, labels, splits, TablePreprocessor(features))

    def _fit_features(
        self, tables: Mapping[int, pd.DataFrame], names: Sequence[str], train: np.ndarray
    ) -> list[Feature]:
        kinds: dict[str, FeatureKind] = dict.fromkeys(select(self.numeric, names, "feature"), "number")
        for name in select(self.categorical, names, "feature"):
            if kinds.setdefault(name, "category") != "category":
                raise InputError(
                    f"Column {name!r} is in both data.numeric and data.categorical. Keep it in one."
                )
        fitted = {name: fit_feature(self._column(name, tables), kinds.get(name), train) for name in names}
        features = [feature for feature in fitted.values() if feature]
        if not features:
            raise InputError(
                f"{self.path} has no feature that varies in the {len(train):,} training rows. "
                "Check --data.targets and --data.ignore."
            )
        categorical = [feature["name"] for feature in features if feature["kind"] == "category"]
        numeric = [feature["name"] for feature in features if feature["kind"] != "category"]
        constant = [name for name, feature in fitted.items() if not feature]
        for title, members in {
            "Numeric features": numeric,
            "Categorical features": categorical,
            "Constant, so left out": constant,
        }.items():
            if members:
                log.info("%s (%d): %s", title, len(members), listed(members))
        return features
