"""Forwards to `mtg.report.comparison`, for modules that import `Comparison` from here."""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    if name != "Comparison":
        raise AttributeError(name)
    return importlib.import_module("mtg.report.comparison").Comparison
