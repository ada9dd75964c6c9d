"""Set a run on a table beside a linear model and gradient boosting for each task.

They train on the run's own features and split. The linear model's penalty is chosen on validation data, and
scikit-learn's histogram boosting has its defaults. Several runs, which must share their data, are averaged.

    scripts/benchmark table_baselines runs/yeast/stch-set-k3-seed*
"""

import argparse
import sys
from pathlib import Path
from typing import Any, NamedTuple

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


class Losses(NamedTuple):
    """A model has one loss on validation data, and one on test data."""

    val: float
    test: float


def loss(model: Any, split: Split) -> float:
    """Return a fitted classifier's cross-entropy, or a regressor's mean squared error."""
    inputs, labels = split
    if hasattr(model, "classes_"):
        return log_loss(labels, model.predict_proba(inputs), labels=model.classes_)
    return mean_squared_error(labels, model.predict(inputs))


def fit_and_score(model: Any, splits: dict[str, Split]) -> Losses:
    """Fit a scikit-learn model on the training split, and score it on the other two."""
    model.fit(*splits["train"])
    return Losses(val=loss(model, splits["val"]), test=loss(model, splits["test"]))


def baselines(task: Task, splits: dict[str, Split]) -> dict[str, float]:
    """Return the test losses of boosting, and of the linear model with the best validation loss."""
    if task.class_count:
        linear = [LogisticRegression(C=1 / penalty, max_iter=1000) for penalty in PENALTIES]
        boosting = HistGradientBoostingClassifier(random_state=0)
    else:
        linear = [Ridge(penalty) for penalty in PENALTIES]
        boosting = HistGradientBoostingRegressor(random_state=0)
    best_linear = min(fit_and_score(model, splits) for model in linear)
    return {"linear": best_linear.test, "boosting": fit_and_score(boosting, splits).test}


def compare(folders: list[str]) -> None:
    """Print each task's mean test loss in the runs, beside those of the baselines."""
    sys.path.append(str(Path.cwd()))  # so that a run can name the classes in the user's folder
    data = Config.resolve([Path(folders[0])], {}).data()
    examples = data.examples
    labels = examples.labels
    inputs = np.asarray(examples.inputs[np.arange(len(labels))], float)
    runs = [mtg.Run(folder).results["tasks"] for folder in folders]
    table = {}
    for index, task in enumerate(data.tasks):
        if isinstance(labels, OwnLabels):
            values = np.where(labels.task == index, labels.values, np.nan)
        else:
            values = labels.values[:, index]
        known = {name: rows[~np.isnan(values[rows])] for name, rows in examples.splits.items()}
        splits = {name: (inputs[rows], task.standardised(values[rows])) for name, rows in known.items()}
        ours = np.mean([run[task.name]["test"]["loss"] for run in runs])
        table[task.name] = {"mtg": ours, **baselines(task, splits)}
    frame = pd.DataFrame(table).T
    frame.loc["mean"] = frame.mean()
    frame["ratio"] = frame["mtg"] / frame[["linear", "boosting"]].min(axis=1)
    print(frame.to_string(float_format="{:.4g}".format))


def main() -> None:
    """Compare the runs that the command line names with the baselines."""
    parser = argparse.ArgumentParser(
        "scripts/benchmark table_baselines",
        description=__doc__,
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("runs", nargs="+", help="The runs' folders.")
    compare(parser.parse_args().runs)


if __name__ == "__main__":
    main()
