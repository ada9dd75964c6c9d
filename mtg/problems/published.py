"""The tables of Lin et al., "Few for Many", ICLR 2025, arXiv:2405.19650."""

import csv
from functools import cache
from typing import NamedTuple, cast

from mtg.files.paths import PUBLISHED
from mtg.problems.synthetic import Problem, Setting

# The first repeats the row for noise 0.5 and K = 10. The second is fifty times below its neighbours.
MISPRINTED = (Setting("mixed-nonlinear", 1000, 20, 0.1), Setting("mixed-nonlinear", 1000, 5, 1.0))


class PublishedResult(NamedTuple):
    worst: float
    average: float


@cache
def published() -> dict[Setting, dict[str, PublishedResult]]:
    """Means over 50 runs, by setting and method, in the paper's order."""
    table: dict[Setting, dict[str, PublishedResult]] = {}
    with (PUBLISHED / "few_for_many_results.csv").open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            problem = cast(Problem, row["problem"].replace("_", "-"))
            noise = float(row["noise"]) if row["noise"] else None
            setting = Setting(problem, int(row["objectives"]), int(row["solutions"]), noise)
            result = PublishedResult(float(row["worst"]), float(row["average"]))
            table.setdefault(setting, {})[row["method"].lower()] = result
    return table


def is_reproduced(setting: Setting) -> bool:
    """Whether the paper's recipe gives the paper's results here. docs/few-for-many.md has the evidence."""
    return setting.problem != "mixed-linear" and setting.form == "code"
