"""Adds tasks to a finished run, as a new run. Only their own rows of the heads are fitted."""

import shutil
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mtg.data.columns.new_tasks import NewTask, read_new_tasks
from mtg.data.columns.task_column import TaskColumn
from mtg.data.request import Request, numbered
from mtg.devices import exact_float32
from mtg.errors import InputError
from mtg.files import paths
from mtg.files.storage import creating_folder, read_json, write_json
from mtg.files.tables import join_chunks
from mtg.grouping import Grouping
from mtg.inference.stored_model import StoredModel, write_model
from mtg.layouts.peers import NewTaskFit
from mtg.models import ModelSet
from mtg.tasks.task import MAX_TASKS, Task
from mtg.training.blends import SPECIALISATION
from mtg.training.metrics import describe_kinds

_TEMPERATURE = 2.0  # no model is exactly right, so the plain likelihood is too sure
SURE = 0.9  # the probability from which a place counts as sure


@dataclass(frozen=True)
class Placed:
    """A new task under each model that has a group, and how probable each of those is."""

    task: Task
    rows: int
    by_model: dict[int, NewTaskFit]
    probabilities: dict[int, float]

    @property
    def ranking(self) -> list[int]:
        return sorted(self.probabilities, key=lambda model: -self.probabilities[model])

    def weights(self, specialisation: float, model_count: int) -> list[float]:
        """Give each model's weight in the run's blend, where the probabilities stand for the soft assignment."""
        weights = [0.0] * model_count
        for model, probability in self.probabilities.items():
            weights[model] = specialisation * probability + (1 - specialisation) / len(self.probabilities)
        return weights

    def summary(self) -> dict[str, Any]:
        best, *others = self.ranking
        return {
            "rows": self.rows,
            "probability": self.probabilities[best],
            "runner_up": others[0] if others else None,
        }


def add_tasks(stored: StoredModel, request: Request, out: Path, finish: Callable[[Path], object]) -> None:
    """Write the new run whole or not at all. `finish` draws its page."""
    if out.exists() and out.samefile("."):
        raise InputError("The new run needs a folder of its own. Give --out a new one, such as added.")
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} exists, and is never overwritten. Choose another --out.")
    models = stored.models().eval()
    _check_can_grow(models)
    reader = stored.reader(request)
    column = reader.request.task_column
    assert column is not None
    split_column = (stored.source or {}).get("init_args", {}).get("split_column")
    found = reader.labelled(
        [*column.targets, column.name, *filter(None, [split_column])], len(column.targets)
    )
    labels = found.labels[0] if len(found.labels) == 1 else join_chunks(found.labels)
    names = reader.tasks_of(found.labels)
    new, column = read_new_tasks(labels, names, column, models.tasks, reader.reading, split_column)
    if len(models.tasks) + len(new) > MAX_TASKS:
        raise InputError(f"A run takes up to {MAX_TASKS:,} tasks. Add fewer than {len(new):,}.")
    models._add_task_vectors(len(new), stored.description["assignment"])
    features = _features(stored, models, found.inputs, len(labels))
    placed = [_placed(one, stored, models, features) for one in new]
    with creating_folder(out) as folder:
        _write_model(folder / paths.MODEL, stored, models, placed, column)
        _write_results(folder, stored, placed)
        finish(folder)


def _check_can_grow(models: ModelSet) -> None:
    if models.layout.shares_examples:
        raise InputError(
            "Tasks can be added only where each has its own examples, as with --data.task_column. This run's tasks "
            "share theirs: train again with the new targets."
        )
    if models._has_weights_for_each_task:
        raise InputError(
            "This run's backbone has weights for each task, so a new task would need training. Train again with the "
            "new rows, or add them to a run of another method, such as the default."
        )


@torch.no_grad()
@exact_float32()
def _features(stored: StoredModel, models: ModelSet, batches: Any, count: int) -> dict[int, Tensor]:
    """Give the features of every row, under each model that has a group."""
    prepare, layout = stored.preparer(models), models.layout
    parts: dict[int, list[Tensor]] = {model: [] for model in sorted(set(stored.description["assignment"]))}
    for rows, inputs in numbered(batches, count):
        new_task = torch.full(
            (rows.stop - rows.start,), len(models.tasks)
        )  # a backbone cannot tell them apart
        prepared, task_ids = layout.split_task_ids(prepare(layout.attach_task_ids(inputs, new_task)))
        shared = models.stem(prepared)
        for model, of_model in parts.items():
            of_model.append(models.features_of(model, shared, task_ids))
    return {model: torch.cat(of_model) for model, of_model in parts.items()}


@torch.no_grad()
def _placed(new: NewTask, stored: StoredModel, models: ModelSet, features: dict[int, Tensor]) -> Placed:
    """Before its labels are seen, a task is as likely to join a group as an old task is to be in it.

    A blend of the models by their probabilities answers better than the best guess. In a run that serves no blend,
    the likeliest model's head imitates it, so a prediction still runs one model.
    """
    task, labels = replace(new.task, heads=models.tasks[0].heads), torch.from_numpy(new.labels).double()
    assignment, by_model, scores = np.array(stored.description["assignment"]), {}, []
    for model, of_model in features.items():
        peers = np.flatnonzero(assignment == model).tolist()
        by_model[model] = models.layout.fit_new_task(
            task, stored.loss, models.heads[model], peers, of_model[new.rows].double(), labels
        )
        scores.append(by_model[model].log_likelihood + np.log(len(peers)))
    probabilities = dict(
        zip(by_model, (torch.tensor(scores) / _TEMPERATURE).softmax(dim=0).tolist(), strict=True)
    )
    if not stored.serving.is_blend:
        best = max(probabilities, key=probabilities.__getitem__)
        blend = torch.stack([probabilities[model] * fit.outputs for model, fit in by_model.items()]).sum(
            dim=0
        )
        by_model[best] = by_model[best].imitating(blend, features[best][new.rows].double())
    return Placed(task, len(labels), by_model, probabilities)


def _write_model(
    folder: Path, stored: StoredModel, models: ModelSet, placed: Sequence[Placed], column: TaskColumn
) -> None:
    weights, description = models.state_dict(), deepcopy(stored.description)
    for model in range(len(models)):
        # A model without a group gets rows too, which nothing reads.
        heads = [one.by_model.get(model, one.by_model[one.ranking[0]]).head for one in placed]
        for name in heads[0]:
            old = weights[f"heads.{model}.{name}"]
            weights[f"heads.{model}.{name}"] = torch.cat([old, *(head[name].to(old) for head in heads)])
    description["tasks"] += [asdict(one.task) for one in placed]
    description["assignment"] += [one.ranking[0] for one in placed]
    if description["blend"]:
        specialisation = SPECIALISATION[description["blend"]["name"]]
        description["blend"]["weights"] += [one.weights(specialisation, len(models)) for one in placed]
    reading = (description["preprocessor"] or {}).get("fields", {}).get("reading", {})
    if reading.get("task_column"):
        reading["task_column"] = asdict(column)
    write_model(folder, description, weights)


def _write_results(folder: Path, stored: StoredModel, placed: Sequence[Placed]) -> None:
    """The old run's, in which the new tasks have no score."""
    source = stored.folder.parent
    results, old = read_json(source / paths.RESULTS), Grouping.load(source)
    groups, nothing = list(map(list, old.groups)), [None] * len(old.groups)
    for one in placed:
        groups[one.ranking[0]].append(one.task.name)
        results["tasks"][one.task.name] = unscored(one.task, one.ranking[0]) | {"added": one.summary()}
        results["loss_matrix"]["val"].append(nothing)
        for epoch in results["history"]:
            epoch["assignment"] = epoch["assignment"] and [*epoch["assignment"], nothing]
    results["metrics"] = describe_kinds([one.task for one in placed]) | results.get("metrics", {})
    unsure = [one.task.name for one in placed if one.summary()["probability"] < SURE]
    results["unsure"] = results.get("unsure", []) + unsure
    for name in (paths.CONFIG, paths.DATA):
        if (source / name).exists():
            shutil.copyfile(source / name, folder / name)
    Grouping(groups, old.also_trains).save(folder / paths.GROUPING)
    write_json(folder / paths.RESULTS, results)


def unscored(task: Task, group: int) -> dict[str, Any]:
    """Give the entry in results.json of a task that no rows have judged."""
    scores = {"count": 0, "loss": None, **dict.fromkeys(task.handler.metric_columns)}
    return {"kind": task.kind, "group": group, "val": scores, "test": scores, "margin": None}


def placement_table(results: dict[str, Any], names: Sequence[str]) -> pd.DataFrame:
    """For a terminal: these added tasks' groups, and how sure each is."""
    rows = []
    for name in names:
        task = results["tasks"][name]
        probability, other = task["added"]["probability"], task["added"]["runner_up"]
        place = "sure" if probability >= SURE else f"unsure: it may be group {other}"
        place = "the only model in use" if other is None else place
        rows.append([name, task["added"]["rows"], task["group"], f"{probability:.0%}", place])
    return pd.DataFrame(rows, columns=["Task", "Rows", "Group", "Probability", "Place"], dtype=str)
