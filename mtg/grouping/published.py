"""Published groupings and results, from the tables in `data/published`."""

import csv
from typing import Any

from mtg.errors import InputError, listed, unknown
from mtg.files.paths import PUBLISHED
from mtg.grouping.grouping import Grouping

NAMES = ("hoa", "tag", "dmtg")
SOURCE = (
    'Gao et al., "DMTG: One-Shot Differentiable Multi-Task Grouping", ICML 2024, arXiv:2407.05082, '
    "Tables 3, A1 and A5"
)
_ANY_K = ("Naive MTL", "STL")


def published_grouping(name: str, models: int) -> Grouping:
    """The grouping of CelebA-9 into `models` groups by `hoa`, `tag` or `dmtg`.

    >>> published_grouping("hoa", 2).groups[1]
    ('Goatee', 'No_Beard')
    """
    if name.lower() not in NAMES:
        raise unknown("published grouping", name, NAMES)
    rows = [row for row in _rows("celeba9_groupings.csv") if row["method"] == name.upper()]
    sizes = sorted({int(row["groups"]) for row in rows})
    if models not in sizes:
        raise InputError(
            f"{name.upper()} has no published grouping at K = {models}. Use --groups {listed(sizes)}."
        )
    groups: list[list[str]] = [[] for _ in range(models)]
    also_trains: list[list[str]] = [[] for _ in range(models)]
    for row in rows:
        if int(row["groups"]) == models:
            (groups if row["serves"] == "true" else also_trains)[int(row["group"]) - 1].append(row["task"])
    return Grouping(groups, also_trains)


def published_results(benchmark: str | None, models: int) -> list[dict[str, Any]]:
    """Naive MTL, STL and the methods published at this K. Empty unless the benchmark is `celeba9`.

    >>> published_results("celeba9", 2)[-1]
    {'method': 'DMTG', 'groups': 2, 'total_error': 52.97, 'gain': 5.75, 'gpu_hours': 0.99}
    """
    if benchmark != "celeba9":
        return []
    return [
        {
            "method": row["method"],
            "groups": int(row["groups"]),
            "total_error": float(row["total_error"]),
            "gain": float(row["norm_gain"]) if row["norm_gain"] else None,
            "gpu_hours": float(row["gpu_hours"]) if row["gpu_hours"] else None,
        }
        for row in _rows("celeba9_results.csv")
        if row["method"] in _ANY_K or int(row["groups"]) == models
    ]


def _rows(name: str) -> list[dict[str, str]]:
    return list(csv.DictReader((PUBLISHED / name).read_text(encoding="utf-8").splitlines()))
