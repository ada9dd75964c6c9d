"""A run's tasks and their test results as one short table, for a notebook or a terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from mtg.tasks import Task


def task_table(tasks: Sequence[Task], groups: Sequence[int], results: Mapping[str, Any]) -> pd.DataFrame:
    """One row per task, as text. `results` is the "tasks" of results.json, and may be empty."""
    rows = []
    for task, group in zip(tasks, groups, strict=True):
        row = {"Task": task.name, "Kind": task.kind.rpartition(".")[2], "Group": str(group)}
        if test := results.get(task.name, {}).get("test"):
            row |= {"Labels": _number(test.get("count"), ","), "Loss": _number(test.get("loss"), ".4f")}
            for name, column in task.handler.metric_columns.items():
                value = test.get(name)
                row[column.heading] = _number(value and column.scale * value, column.style)
            if "threshold" in test:
                row |= {
                    name.capitalize(): _number(test[name], ".3f")
                    for name in ("threshold", "precision", "recall")
                }
            if not task.handler.metric_columns:
                floats = {name: value for name, value in test.items() if isinstance(value, float)}
                row |= {name: _number(value, ".3f") for name, value in floats.items() if name != "loss"}
        rows.append(row)
    return pd.DataFrame(rows).fillna("")


def _number(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)
