"""How a run read its table. It is stored with the model, so that new files are read the same way."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mtg.data.columns.column import label_of
from mtg.errors import InputError
from mtg.files.cells import MISSING, retyped, setting_text, texts, to_number
from mtg.files.frames import ReadOptions
from mtg.files.rules import ReadingRules

BLANK = "blank"


@dataclass(frozen=True)
class Reading:
    """The defaults are those of a model that stored none of this.

    Args:
        encoding: The encoding of text that is not Unicode.
        missing: The words for a missing value, if not the usual ones.
        legacy: The source's data.legacy_reading.
        label_maps: For a target column, what replaces each of some cells. "" is a missing label.
        tags: For a column of tags, its "separator", and as "tasks" the name of each tag's task.
        task_column: The fields of a `TaskColumn`, where each task has its own rows.
        as_written: See `ReadOptions`.
        rules: The source's data.rules.
    """

    encoding: str | None = None
    missing: list[str] | None = None
    legacy: bool = True
    label_maps: dict[str, dict[str, str]] = field(default_factory=dict)
    tags: dict[str, dict[str, Any]] = field(default_factory=dict)
    task_column: dict[str, Any] | None = None
    as_written: list[str] | None = None
    rules: int = 2

    @property
    def missing_words(self) -> frozenset[str]:
        return MISSING if self.missing is None else frozenset(self.missing)

    @property
    def rule_set(self) -> ReadingRules:
        """The rules that hold under `legacy` and `rules`."""
        return ReadingRules.of(self.legacy, self.rules)

    @property
    def own_rows_rule_set(self) -> ReadingRules:
        """The rules for the labels of tasks with their own rows, on which `legacy` has no effect."""
        return ReadingRules.of(False, self.rules)

    def options(
        self, verbatim: Collection[str] = (), expected: Collection[str] = (), named: Collection[str] = ()
    ) -> ReadOptions:
        as_written = None if self.as_written is None else frozenset(self.as_written)
        return ReadOptions(
            self.encoding, self.missing_words, self.rule_set, verbatim, expected, named, as_written
        )

    def typed(self, column: pd.Series, classes: Collection[str] = (), as_text: bool = False) -> pd.Series:
        """A verbatim column after its label map, with the words for missing applied but for `classes`."""
        missing = self.missing_words.difference(classes)
        label_map = self.label_maps.get(str(column.name), {})
        if label_map or as_text:
            cells, decimal = texts(column).fillna(""), column.attrs.get("decimal") or "."
            # In a list of tags, "no" is the empty list. Beside numbers, yes and no are 1 and 0.
            numeric = any(not np.isnan(to_number(cell, decimal)) for cell in cells.unique())
            spelled = {"no": "[]"} if as_text else {"yes": "1", "no": "0"} if numeric else {}
            label_map = {cell: spelled.get(value, value) for cell, value in label_map.items()}
            meanings = {
                cell: label_map.get(_key(cell or BLANK, decimal), "" if cell in missing else cell) or None
                for cell in cells.unique()
            }
            declared = isinstance(column.dtype, pd.CategoricalDtype)
            attrs, column = column.attrs, cells.map(meanings).astype("category" if declared else "str")
            column.attrs, missing = attrs, frozenset()
        return column if as_text else retyped(column, missing)


def words_of(missing: str | Sequence[Any] | None) -> list[str] | None:
    """`Reading.missing`, from the user's setting."""
    if missing is None:
        return None
    words = missing if isinstance(missing, list | tuple | set) else str(missing).split(",")
    return ["null" if word is None else setting_text(word) for word in words]


def label_map_of(cells: Mapping[Any, Any]) -> dict[str, str]:
    """One of `Reading.label_maps`, from the user's setting."""
    if not isinstance(cells, Mapping):
        raise InputError(
            "data.label_map takes a map for each target, as in {'a': {-1: missing}}, or under '*' for all."
        )
    meanings = {_key(setting_text(cell) or BLANK): setting_text(value) for cell, value in cells.items()}
    return {cell: "" if value == "missing" else value for cell, value in meanings.items()}


def _key(cell: str, decimal: str = ".") -> str:
    """YAML does not tell yes from true, so a label map does not either."""
    label = label_of(cell, decimal)
    return {"true": "yes", "false": "no"}.get(label, label)
