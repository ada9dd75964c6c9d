"""Per-task logistic or ridge regression on a config's own split, with the penalty chosen on validation data.

python scripts/linear_baselines.py --config table --data.path yeast.arff --data.targets 'Class*'
"""

import sys
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss, mean_squared_error, roc_auc_score

from mtg.cli.settings import parse, training_parser
from mtg.config import Config
from mtg.data import Task

PENALTIES = np.logspace(0, 4, 9)
Split = tuple[np.ndarray, np.ndarray]


def figures(task: Task, penalty: float, splits: dict[str, Split]) -> dict[str, float]:
    if task.kind == "regression":
        ridge = Ridge(penalty).fit(*splits["train"])
        return {f"{name} loss": mean_squared_error(y, ridge.predict(x)) for name, (x, y) in splits.items()}
    logistic = LogisticRegression(C=1 / penalty, max_iter=1000).fit(*splits["train"])
    found = {}
    for name, (x, y) in splits.items():
        probabilities = logistic.predict_proba(x)
        found[f"{name} loss"] = log_loss(y, probabilities, labels=logistic.classes_)
        if task.kind == "binary" and y.min() < y.max():
            found[f"{name} AUROC"] = roc_auc_score(y, probabilities[:, 1])
    return found


def main() -> None:
    sys.path.append(str(Path.cwd()))
    options, settings = parse(training_parser("fit", __doc__), sys.argv[1:])
    data = Config.resolve(options.config, settings).data()
    examples, best = data.examples, []
    inputs = np.asarray(examples.inputs[np.arange(len(examples.targets))])
    inputs = sparse.csr_array(inputs) if (inputs == 0).mean() > 0.8 else inputs
    for task, labels in zip(data.tasks, examples.targets.T, strict=True):
        known = {name: rows[~np.isnan(labels[rows])] for name, rows in examples.splits.items()}
        splits = {name: (inputs[rows], (labels[rows] - task.mean) / task.std) for name, rows in known.items()}
        best.append(
            min((figures(task, penalty, splits) for penalty in PENALTIES), key=lambda f: f["val loss"])
        )
    for name in ("val loss", "test loss", "val AUROC", "test AUROC"):
        if values := [task[name] for task in best if name in task]:
            print(f"mean {name}: {np.mean(values):.4f}")


if __name__ == "__main__":
    main()
