"""What a user might train on a table instead of mtg. Each takes mtg's own features and splits.

A peer gives its outputs on the test rows: logits for binary tasks, and standardised values for regressions.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch.nn import functional

from mtg.data import Table
from mtg.data.labels import OwnLabels

PATIENCE = 12  # TabM's epochs without a better validation loss


@dataclass(frozen=True)
class Arrays:
    """Holds a table whose tasks are all binary, or all regressions.

    Attributes:
        labels: Standardised, with a column for each task. A long table has one column, and each row's `task`.
        means: For each label, the mean of its task in the user's units.
        stds: Its standard deviation.
    """

    inputs: np.ndarray
    labels: np.ndarray
    task: np.ndarray | None
    means: np.ndarray
    stds: np.ndarray
    splits: dict[str, np.ndarray]
    is_binary: bool

    @classmethod
    def of(cls, data: Table) -> "Arrays":
        """Take the encoded rows of a table."""
        labels = data.examples.labels
        task = labels.task if isinstance(labels, OwnLabels) else None
        scales = np.array([(one.mean, one.std) for one in data.tasks]).T
        means, stds = scales[:, None] if task is None else scales[:, task, None]
        values = (labels.values.reshape(len(labels), -1) - means) / stds
        inputs = np.asarray(data.examples.inputs[np.arange(len(labels))])
        is_binary = data.tasks[0].kind == "binary"
        return cls(inputs, values.astype(np.float32), task, means, stds, data.examples.splits, is_binary)

    def loss(self, outputs: np.ndarray, split: str) -> float:
        """Give the tasks' mean loss on a split, as mtg reports it."""
        rows = self.splits[split]
        labels = self.labels[rows]
        losses = np.logaddexp(0, outputs) - outputs * labels if self.is_binary else (outputs - labels) ** 2
        if self.task is None:
            return float(losses.mean())
        return float(pd.Series(losses[:, 0]).groupby(self.task[rows]).mean().mean())


def catboost(table: Arrays, seed: int) -> np.ndarray:
    """Boost one model for all tasks until the validation loss stalls. A long table's task is a category."""
    from catboost import CatBoost, Pool

    features = pd.DataFrame(table.inputs)
    labels = table.labels
    weights = np.ones(len(labels))
    objective = "MultiLogloss" if table.is_binary else "MultiRMSE"
    if table.task is not None:  # in the user's units, so that the tasks can share a function
        features["task"] = table.task
        labels = (table.means + table.stds * labels)[:, 0]
        weights = table.stds[:, 0] ** -2.0
        objective = "Logloss" if table.is_binary else "RMSE"

    def pool(split: str) -> Pool:
        rows = table.splits[split]
        categories = None if table.task is None else ["task"]
        return Pool(features.iloc[rows], labels[rows], weight=weights[rows], cat_features=categories)

    settings = {
        "loss_function": objective,
        "iterations": 1500,
        "learning_rate": 0.1,
        "early_stopping_rounds": 30,
        "border_count": 32,
        "rsm": min(30 / features.shape[1], 1.0),
        "random_seed": seed,
        "thread_count": 1,
        "verbose": False,
        "allow_writing_files": False,
    }
    outputs = CatBoost(settings).fit(pool("train"), eval_set=pool("val")).predict(pool("test"))
    if table.task is None:
        return outputs
    test = table.splits["test"]
    return (outputs[:, None] - table.means[test]) / table.stds[test]


def tabm(table: Arrays, seed: int) -> np.ndarray:
    """Train TabM (Gorishniy et al., ICLR 2025) with 8 members of width 128, and keep its best epoch."""
    from rtdl_num_embeddings import LinearReLUEmbeddings
    from tabm import TabM

    torch.manual_seed(seed)
    inputs = torch.from_numpy(table.inputs)
    labels = torch.from_numpy(table.labels)
    task = None if table.task is None else torch.from_numpy(table.task)[:, None]
    columns = inputs.shape[1]
    model = TabM.make(
        n_num_features=columns,
        cat_cardinalities=None if task is None else [int(task.max()) + 1],
        num_embeddings=LinearReLUEmbeddings(columns, 4) if columns <= 40 else None,
        d_out=labels.shape[1],
        k=8,
        d_block=128,
        n_blocks=2,
    )
    optimizer = torch.optim.AdamW(model.parameters(), lr=2e-3, weight_decay=3e-4)
    loss = functional.binary_cross_entropy_with_logits if table.is_binary else functional.mse_loss

    def by_member(rows: torch.Tensor | np.ndarray) -> torch.Tensor:
        return model(inputs[rows], None if task is None else task[rows])

    @torch.no_grad()
    def answers(split: str) -> np.ndarray:
        model.eval()
        outputs = by_member(table.splits[split])
        return (outputs.sigmoid().mean(1).logit(1e-6) if table.is_binary else outputs.mean(1)).numpy()

    train = torch.from_numpy(table.splits["train"])
    val_losses = []
    for _ in range(200 if len(train) < 5000 else 30 if len(train) < 30_000 else 12):
        model.train()
        for rows in train[torch.randperm(len(train))].split(256 if len(train) > 2000 else 64):
            outputs = by_member(rows)
            optimizer.zero_grad()
            loss(outputs, labels[rows, None].expand_as(outputs)).backward()
            optimizer.step()
        val_losses.append(table.loss(answers("val"), "val"))
        epochs_since_best = len(val_losses) - 1 - np.argmin(val_losses)
        if epochs_since_best == 0:
            best = answers("test")
        elif epochs_since_best >= PATIENCE:
            break
    return best


PEERS = {"catboost": catboost, "tabm": tabm}
