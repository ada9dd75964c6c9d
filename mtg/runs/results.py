"""Scores the chosen models, and lays out results.json."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from mtg.data import TaskDataModule
from mtg.data.batches import Batch, to_model_input
from mtg.training.methods.fixed import FixedInAdvance
from mtg.training.metrics import Figures, totals_of
from mtg.training.module import GroupingModule


@torch.no_grad()
def score(
    module: GroupingModule, data: TaskDataModule, device: torch.device, revalidate: bool
) -> dict[str, Any]:
    """In float32, as `mtg predict` runs. After mixed precision, `revalidate` chooses the servers in float32 too."""
    module.to(device).eval()
    if revalidate:
        module.val_mean.reset()
        for batch in _on_device(data.val_dataloader(), device):
            module.validation_step(batch)
        module.serve(module.val_mean.compute()[0])
    losses = module.val_losses
    val, test = (
        _task_scores(module, batches, device) for batches in (data.val_dataloader(), data.test_dataloader())
    )

    fixed, assignment = isinstance(module.method, FixedInAdvance), module.assignment.tolist()
    if fixed:
        losses = losses.where(module.method.shares() > 0, torch.nan)
    tasks = {}
    for task, model in zip(module.models.tasks, assignment, strict=True):
        margin, _ = val[task.name].pop("margin"), test[task.name].pop("margin")
        tasks[task.name] = {
            "kind": task.kind,
            "group": model,
            "val": val[task.name],
            "test": test[task.name],
            "margin": None if fixed else margin,
        }
    examples = data.examples
    return {
        "data": {
            "name": type(data).__name__,
            "benchmark": examples.benchmark,
            "comparable": examples.comparable,
        },
        "samples": {split: len(rows) for split, rows in examples.splits.items()},
        "val": totals_of(val),
        "test": totals_of(test),
        "unused_models": sorted(set(range(len(module.models))) - set(assignment)),
        "parameters": sum(weight.numel() for weight in module.models.parameters()),
        "tasks": tasks,
        "loss_matrix": {"val": losses.tolist()},
    }


def _task_scores(
    module: GroupingModule, batches: Iterable[Batch], device: torch.device
) -> dict[str, Figures]:
    module.test_metric.reset()
    for batch in _on_device(batches, device):
        module.test_step(batch)
    return module.test_metric.compute()


def _on_device(batches: Iterable[Batch], device: torch.device) -> Iterator[tuple[Tensor, Tensor]]:
    for inputs, targets in batches:
        yield to_model_input(inputs.to(device)), targets.to(device)
