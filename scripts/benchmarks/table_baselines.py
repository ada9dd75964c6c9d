"""A linear model and scikit-learn's histogram boosting for each task, on a run's own features and split.

python scripts/table_baselines.py runs/yeast/stch-set-k3-seed*

The linear model's penalty is chosen on validation data, and boosting has its defaults. The runs, which must
share their data, are averaged and set beside them.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss, mean_squared_error

import mtg
from mtg.config import Config
from mtg.data import Task
from mtg.data.labels import OwnLabels

PENALTIES = np.logspace(-2, 4, 13)
Split = tuple[np.ndarray, np.ndarray]


def losses(model: Any, splits: dict[str, Split]) -> tuple[float, float]:
    """On validation and on test data."""
    model.fit(*splits["train"])
    val, test = (
        log_loss(y, model.predict_proba(x), labels=model.classes_)
        if hasattr(model, "classes_")
        else mean_squared_error(y, model.predict(x))
        for x, y in (splits["val"], splits["test"])
    )
    return val, test


def baselines(task: Task, splits: dict[str, Split]) -> dict[str, float]:
    if task.class_count:
        linear = [LogisticRegression(C=1 / penalty, max_iter=1000) for penalty in PENALTIES]
        boosting = HistGradientBoostingClassifier(random_state=0)
    else:
        linear, boosting = list(map(Ridge, PENALTIES)), HistGradientBoostingRegressor(random_state=0)
    return {
        "linear": min(losses(model, splits) for model in linear)[1],
        "boosting": losses(boosting, splits)[1],
    }


def main(folders: list[str]) -> None:
    sys.path.append(str(Path.cwd()))
    data = Config.resolve([Path(folders[0])], {}).data()
    examples, table = data.examples, {}
    inputs, labels = np.asarray(examples.inputs[np.arange(len(examples.labels))], float), examples.labels
    runs = [mtg.Run(folder).results["tasks"] for folder in folders]
    for index, task in enumerate(data.tasks):
        is_own = isinstance(labels, OwnLabels)
        values = np.where(labels.task == index, labels.values, np.nan) if is_own else labels.values[:, index]
        known = {name: rows[~np.isnan(values[rows])] for name, rows in examples.splits.items()}
        splits = {name: (inputs[rows], task.standardised(values[rows])) for name, rows in known.items()}
        ours = np.mean([run[task.name]["test"]["loss"] for run in runs])
        table[task.name] = {"mtg": ours, **baselines(task, splits)}
    frame = pd.DataFrame(table).T
    frame.loc["mean"] = frame.mean()
    frame["ratio"] = frame["mtg"] / frame[["linear", "boosting"]].min(axis=1)
    print(frame.to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main(sys.argv[1:])
