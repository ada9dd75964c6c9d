"""Multi-task grouping: which of m tasks should share each of K models?"""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mtg.api import compare, evaluate, fit
    from mtg.errors import InputError
    from mtg.grouping import Grouping, select
    from mtg.problems import Solution, solve
    from mtg.report import write_report
    from mtg.report.comparison import Comparison
    from mtg.run import Run, export, predict
    from mtg.scalarization import Schedule, stch_set, sum_of_min, tch_set

__all__ = [
    "Comparison",
    "Grouping",
    "InputError",
    "Run",
    "Schedule",
    "Solution",
    "compare",
    "evaluate",
    "export",
    "fit",
    "predict",
    "select",
    "solve",
    "stch_set",
    "sum_of_min",
    "tch_set",
    "write_report",
]

# Names load on first use: `mtg --help` needs no torch, and `stch_set` no Lightning.
_HOMES = {
    "api": ("compare", "evaluate", "fit"),
    "errors": ("InputError",),
    "grouping": ("Grouping", "select"),
    "problems": ("Solution", "solve"),
    "report": ("write_report",),
    "scalarization": ("Schedule", "stch_set", "sum_of_min", "tch_set"),
    "report.comparison": ("Comparison",),
    "run": ("Run", "export", "predict"),
}
_SUBPACKAGES = [module.name for module in pkgutil.iter_modules(__path__) if module.ispkg] + ["sklearn"]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("mtg")  # slow to import
    if name in _SUBPACKAGES:
        if name == "training":  # its methods are public too
            importlib.import_module("mtg.training.methods")
        return importlib.import_module(f"mtg.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"mtg.{home}"), name)
    raise AttributeError(f"module 'mtg' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES, "__version__"]
