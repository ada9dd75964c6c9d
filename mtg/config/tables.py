"""Reads `fit(table, targets=...)` as the longer `fit(data=Table(table, targets=...))`."""

from collections.abc import Mapping, Set
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from mtg.classes import parameters_of, path_of
from mtg.config.layers import CONFIG_ENDINGS, presets
from mtg.config.schema import KEYS
from mtg.config.trainer import TrainerSettings
from mtg.data import Table, Text
from mtg.errors import InputError, listed, unknown
from mtg.files.frames import name_of

_NAME_COLUMNS = ("targets", "text", "ignore", "categorical", "numeric", "tags")


def with_table(config: Any, settings: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The config and the settings, in which a table that either holds has become the data source."""
    settings = dict(settings)
    if isinstance(config, np.ndarray | pd.Series):
        raise InputError(
            "Give a DataFrame that holds the features and the targets. For arrays, use mtg.sklearn."
        )
    if isinstance(config, pd.DataFrame) or ("targets" in settings and _names_a_table(config)):
        table, config, arguments = config, None, settings.pop("data", {})
    elif isinstance(settings.get("data"), pd.DataFrame):
        table, arguments = settings.pop("data"), {}
    else:
        return config, settings
    if not isinstance(arguments, Mapping):
        raise InputError("The data is given twice. Give the table first, or a source as `data`.")
    arguments = {**arguments, **{name: settings.pop(name) for name in list(settings) if name not in KEYS}}
    arguments = {name: _as_names(name, value) for name, value in arguments.items()}
    source = Text if "text" in arguments else Table
    takes = [name for name in parameters_of(source) if name != "path"]
    for name in arguments.keys() - set(takes):
        raise unknown(
            "setting", name, [*takes, *KEYS, *(f"trainer.{one}" for one in parameters_of(TrainerSettings))]
        )
    if not isinstance(table, pd.DataFrame):
        return config, settings | {"data": {"class_path": path_of(source), "path": table, **arguments}}
    if not arguments.get("targets"):
        raise InputError(
            f"Name the columns to predict, as in targets=['a', 'b']. The table has: {listed(table.columns)}."
        )
    return config, settings | {"data": source(table, **arguments)}


def _names_a_table(config: Any) -> bool:
    return (
        isinstance(config, str | Path)
        and config not in presets()
        and Path(config).suffix not in CONFIG_ENDINGS
    )


def _as_names(setting: str, value: Any) -> Any:
    """A frame's columns may be numbers or tuples, and come as `frame.columns[2:]`."""
    takes_one = setting.endswith("_column")
    if value is None or not (takes_one or setting in _NAME_COLUMNS):
        return value
    if isinstance(value, pd.DataFrame | pd.Series):
        raise InputError(f"{setting} takes the names of the table's columns, and not their values.")
    if takes_one and isinstance(value, list):
        raise InputError(f"{setting} takes one column. Join {listed(value)} into one, and name that.")
    if takes_one or not is_list_like(value):
        return name_of(value)
    names = list(map(name_of, value))
    return sorted(names) if isinstance(value, Set) else names  # a set's order differs between programs
