"""Reads `fit(table, targets=...)` as the longer `fit(data=Table(table, targets=...))`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mtg.classes import parameters_of, path_of
from mtg.config.layers import presets
from mtg.config.schema import KEYS
from mtg.config.trainer import TrainerSettings
from mtg.data import Table, Text
from mtg.errors import InputError, listed, unknown

_CONFIG_ENDINGS = (".yaml", ".yml", ".json")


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
    arguments = {name: _as_names(value) for name, value in arguments.items()}
    source = Text if "text" in arguments else Table
    for name in arguments.keys() - (takes := parameters_of(source).keys() - {"path"}):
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
        and Path(config).suffix not in _CONFIG_ENDINGS
    )


def _as_names(value: Any) -> Any:
    """As `frame.columns[2:]` gives them, which may be numbers."""
    return (
        list(map(str, value))
        if isinstance(value, pd.Index | pd.Series | np.ndarray | list | tuple)
        else value
    )
