"""Scores the chosen models, and lays out results.json."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import compress, islice
from typing import Any

import torch
from torch import Tensor

from mtg.config import Config
from mtg.data import TaskDataModule
from mtg.data.batch import Batch
from mtg.devices import exact_float32
from mtg.errors import InputError
from mtg.layouts import Layout
from mtg.layouts.losses import ExampleLosses
from mtg.models import ModelSet
from mtg.runs.rivals import further_rivals_for
from mtg.tasks import Task
from mtg.tasks.thresholds import ByRule, best_thresholds, decision_metrics
from mtg.training.blends import ONE, SPECIALISATION
from mtg.training.held_out import BlockTotals, HeldOut
from mtg.training.loss import LossMatrix
from mtg.training.metrics import Scores, TaskScores, describe_kinds, totals_of
from mtg.training.module import GroupingModule

# What the published recipe fixes, besides the data itself.
_RECIPE = ("backbone", "stem", "loss", "optimizer", "lr_scheduler", "monitor", "trunk", "serve", "tune")
_TRAINER = (
    "max_epochs",
    "max_steps",
    "accumulate_grad_batches",
    "gradient_clip_val",
    "limit_train_batches",
    "limit_val_batches",
    "val_check_interval",
    "check_val_every_n_epoch",
    "callbacks",
)
_DATA = ("size", "augmentation")


@torch.no_grad()
@exact_float32()
def revalidate(module: GroupingModule, data: TaskDataModule, device: torch.device) -> None:
    """Choose the serving models anew in float32, after training has chosen them in any coarser arithmetic."""
    module.to(device).eval()
    module.on_validation_epoch_start()
    for batch in _on_device(data, data.val_dataloader(), device):
        module.validation_step(batch)
    module.choose_servers()


@torch.no_grad()
@exact_float32()
def score(module: GroupingModule, data: TaskDataModule, device: torch.device) -> dict[str, Any]:
    """Score the validation and test data in float32, as `mtg predict` runs."""
    module.to(device).eval()
    on_val = _task_scores(module, data, data.val_dataloader(), device)
    on_test = _task_scores(module, data, data.test_dataloader(), device)
    val = on_val.compute()
    test = on_test.compute()
    decisions = _decisions(on_val, on_test)

    serving = module._serving()
    assignment = serving.groups
    trained_most = module.method._groups(module.val_losses).tolist()
    losses = module.val_losses.cpu()
    trained = module.method.trained_pairs()
    if trained is not None:
        losses = losses.where(trained, torch.nan)
    tasks = {}
    for task, model, trainer in zip(module.models.tasks, assignment, trained_most, strict=True):
        margin = val[task.name].pop("margin")
        del test[task.name]["margin"]
        tasks[task.name] = {
            "kind": task.kind,
            "group": model,
            "trained_most_by": trainer,
            "val": val[task.name],
            "test": test[task.name],
            "margin": margin if trained is None else None,
            **({"thresholds": decisions[task.name]} if task.name in decisions else {}),
        }
    is_unsure = module.method.unsure(torch.tensor(assignment, device=device)).tolist()
    return {
        "samples": data._sample_counts(),
        "val": totals_of(val),
        "test": totals_of(test),
        "unused_models": sorted(set(range(len(module.models))) - set(serving.models_in_use)),
        "blend": _describe_blend(module),
        "unsure": list(compress(tasks, is_unsure)),
        "metrics": describe_kinds(module.models.tasks, module.extra_metrics, val),
        "tasks": tasks,
        "loss_matrix": {"val": losses.tolist()},
    }


def _decisions(on_val: TaskScores, on_test: TaskScores) -> dict[str, Scores]:
    """Choose each binary task's thresholds on validation data, and score its decisions at them on test data."""
    chosen = on_val.of_binary_tasks(best_thresholds)

    def at_chosen(task: Task, outputs: Tensor, labels: Tensor) -> Scores:
        by_rule = chosen.get(task.name, {})
        return {rule: decision_metrics(task, outputs, labels, value) for rule, value in by_rule.items()}

    untested = {
        name: {rule: {"threshold": value} for rule, value in by_rule.items()}
        for name, by_rule in chosen.items()
    }
    return untested | on_test.of_binary_tasks(at_chosen)


def thresholds_in(results: dict[str, Any]) -> ByRule:
    """Pick from a run's results the thresholds that its model stores."""
    return {
        name: {rule: found["threshold"] for rule, found in task["thresholds"].items()}
        for name, task in results["tasks"].items()
        if "thresholds" in task
    }


def _describe_blend(module: GroupingModule) -> dict[str, Any] | None:
    """Name the blend that validation chose, with each candidate's validation loss. A run that has none gives None."""
    if module._blends is None:
        return None
    own = module.val_losses.gather(1, module.assignment[:, None])[:, 0]
    by_name = zip([ONE, *SPECIALISATION], [own, *module._blends.val_losses.T], strict=True)
    return {
        "chosen": module._blends.chosen_name,
        "val_losses": {name: float(module.method.watched(losses)) for name, losses in by_name},
    }


def held_out_of_ensemble(
    module: GroupingModule, data: TaskDataModule, device: torch.device, members: Sequence[HeldOut | None]
) -> HeldOut | None:
    """Score an ensemble, which never trained as a whole, on the batches that its members validated on."""
    known = [member for member in members if member]
    if not known or len(known) < len(members):
        return None
    module.to(device).eval()
    totals = block_totals(losses_under(module.models, module.loss_matrix), 1, data, device, known[0].batches)
    return None if totals is None else HeldOut.of_ensemble(totals, known)


def losses_under(models: ModelSet, loss_matrix: LossMatrix) -> Callable[[Batch], ExampleLosses]:
    """Give the function from a batch to its losses under these models."""
    return lambda batch: loss_matrix.per_example(models(batch.inputs), batch.targets)


@torch.no_grad()
@exact_float32()
def block_totals(
    losses_of: Callable[[Batch], ExampleLosses],
    columns: int,
    data: TaskDataModule,
    device: torch.device,
    batches: int | None = None,
) -> Tensor | None:
    """Validate so many `columns` of answers on the first `batches`, or on all. Give what `BlockTotals` computes."""
    blocks = BlockTotals(len(data.tasks), columns, device, data.val_blocks())
    for batch in _on_device(data, islice(data.val_dataloader(), batches), device):
        blocks.update(losses_of(batch))
    return blocks.compute()


def describe_data(config: Config, data: TaskDataModule, layout: Layout, processes: int) -> dict[str, Any]:
    """Give the section "data" of results.json."""
    origin = data._origin
    differences = differences_from_published(config, data, processes)
    return {
        "name": origin.name,
        "source": origin.source,
        **layout.description(),
        "relative_losses": layout.shares_examples,
        "rivals": further_rivals_for(data),
        "fingerprint": data.fingerprint,
        "benchmark": origin.benchmark,
        "comparable": origin.comparable and not differences,
        "differences": differences,
    }


def _task_scores(
    module: GroupingModule, data: TaskDataModule, batches: Iterable[Batch], device: torch.device
) -> TaskScores:
    module.on_test_start()
    for batch in _on_device(data, batches, device):
        module.test_step(batch)
    return module.test_metric


def _on_device(data: TaskDataModule, batches: Iterable[Batch], device: torch.device) -> Iterator[Batch]:
    return (data._on_device(batch, device) for batch in batches)


def differences_from_published(config: Config, data: TaskDataModule, processes: int) -> list[str]:
    """List what sets a run apart from published results. The preset with the benchmark's name is their recipe."""
    origin = data._origin
    if origin.benchmark is None:
        return []
    found = [] if origin.comparable else ["the data is not the full set in its published split"]
    try:
        published = Config.resolve([origin.benchmark], {})
    except InputError:
        return [*found, "mtg has no published recipe for this benchmark"]
    theirs = published.data()
    ours_and_theirs: dict[str, tuple[Any, Any]] = {
        **{name: (config[name], published[name]) for name in _RECIPE},
        **{
            f"trainer.{name}": (config["trainer"].get(name), published["trainer"].get(name))
            for name in _TRAINER
        },
        **{f"data.{name}": (getattr(data, name, None), getattr(theirs, name, None)) for name in _DATA},
        "the batch size": (
            data.batch_size * (1 if data.batch_size_is == "global" else processes),
            theirs.batch_size,
        ),
    }
    return found + [
        f"{name} is not as published" for name, (ours, same) in ours_and_theirs.items() if ours != same
    ]
