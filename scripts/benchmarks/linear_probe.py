"""Fit a linear probe on the summary that the vision preset's frozen encoder gives for each image.

It takes a finished run of that preset, and uses its data, its splits and its cache. Each task gets a logistic
regression, whose penalty validation data chooses.

    scripts/benchmark linear_probe runs/equal-cost/domains-vision/mtl-k1-seed0
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn import functional

from mtg.config import Config
from mtg.data.labels import OwnLabels
from mtg.runs.building import checked_module
from mtg.runs.process_group import ProcessGroup
from mtg.runs.training import Training

PENALTIES = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5)
STEPS = 25  # of L-BFGS, at each penalty


def summaries(training: Training) -> Tensor:
    """Give each row's summary, standardised by the training rows and scaled to a length of about 1."""
    training.cache_stem(checked_module(training))
    examples = training.data.examples
    chunks = np.array_split(np.arange(len(examples.labels)), len(examples.labels) // 256 + 1)
    features = torch.cat([training.data._training_inputs[rows].outputs[1].float() for rows in chunks])
    known = features[examples.splits["train"]]
    return (features - known.mean(dim=0)) / known.std(dim=0).clamp(min=1e-3) / features.shape[1] ** 0.5


def probe(features: Tensor, labels: Tensor, splits: dict[str, np.ndarray], classes: int) -> dict[str, float]:
    """Give one task's test loss and error in %, under the penalty with the lowest validation loss."""
    train, val, test = (splits[name][labels[splits[name]] >= 0] for name in ("train", "val", "test"))
    prior = (torch.bincount(labels[train], minlength=classes) + 0.5).log()
    weights = torch.zeros(features.shape[1], classes, requires_grad=True)
    candidates = []
    for penalty in PENALTIES:
        optimizer = torch.optim.LBFGS([weights], max_iter=STEPS, line_search_fn="strong_wolfe")

        def objective(penalty: float = penalty) -> Tensor:
            weights.grad = None
            loss = functional.cross_entropy(features[train] @ weights + prior, labels[train])
            loss = loss + penalty * weights.square().sum()
            loss.backward()
            return loss

        optimizer.step(objective)
        candidates.append((features @ weights + prior).detach())
    logits = min(candidates, key=lambda logits: functional.cross_entropy(logits[val], labels[val]))[test]
    return {
        "loss": float(functional.cross_entropy(logits, labels[test])),
        "error": 100 * float((logits.argmax(dim=1) != labels[test]).float().mean()),
    }


def main() -> None:
    """Print each task's test loss and error, and their means."""
    parser = argparse.ArgumentParser(
        "scripts/benchmark linear_probe", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("run", type=Path)
    config = Config.resolve([parser.parse_args().run], {})
    training = Training.of(config, config.data(), ProcessGroup(config.trainer()))
    features = summaries(training)
    examples = training.data.examples
    labels = examples.labels
    scores = {}
    for index, task in enumerate(training.data.tasks):
        if isinstance(labels, OwnLabels):
            column = np.where(labels.task == index, labels.values, np.nan)
        else:
            column = labels.values[:, index]
        classes = torch.from_numpy(np.nan_to_num(column, nan=-1)).long()
        scores[task.name] = probe(features, classes, dict(examples.splits), task.class_count)
    table = pd.DataFrame(scores).T
    table.loc["mean"] = table.mean()
    print(table.round(4).to_string())


if __name__ == "__main__":
    main()
