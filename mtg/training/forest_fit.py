"""Fits scikit-learn's extra trees on a table's training rows: one forest for all tasks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from mtg.data import TaskDataModule
from mtg.data.batch import are_rows_of_numbers, tensors_of
from mtg.layouts import layout_for
from mtg.models.trees import KNOWN_SCALE, LOG, LOGIT, VALUE, state_of
from mtg.tasks import Binary, Multiclass, Regression, Task

FEATURES_PER_SPLIT = 0.33
_MOST_INPUT_VALUES = 2**26  # a larger table gives a sample of its rows
_MOST_PARTNER_VALUES = 2**24  # 64 MB
_NUMBERS_PER_SPLIT = 10  # each leaf brings two nodes


def suits_forest(data: TaskDataModule) -> bool:
    """Say whether the inputs are rows of numbers, and a mean of labels answers each task."""
    if not all(isinstance(task.handler, Binary | Multiclass | Regression) for task in data.tasks):
        return False
    inputs, _ = layout_for(data.tasks).split_task_ids(data.sample_inputs())
    return are_rows_of_numbers(inputs)


@dataclass(frozen=True)
class ForestProblem:
    """Holds what a forest is fitted on.

    Attributes:
        columns: The labels, with one column for each output, and NaN where one is missing.
        weights: How much each row counts, if they differ.
        decoding: The entries of `Trees` that turn the forest's means into outputs.
    """

    inputs: Tensor
    columns: Tensor
    weights: Tensor | None
    decoding: dict[str, Tensor]

    @classmethod
    def of(cls, data: TaskDataModule) -> "ForestProblem":
        """Take the training rows of a source that suits a forest."""
        layout = layout_for(data.tasks)
        sample, _ = layout.split_task_ids(data.sample_inputs())
        rows = data.sample_batch(_MOST_INPUT_VALUES // max(sample.shape[1], max(layout.widths)))
        inputs, task_ids = layout.split_task_ids(rows.inputs)
        labels = tensors_of(rows.targets)[0]
        if task_ids is None:
            return _shared_problem(data.tasks, inputs, labels)
        return _own_problem(data.tasks, inputs, labels, task_ids)

    def smallest_leaf(self, trees: int, most_values: int) -> int:
        """Give the fewest rows in a leaf at which so many trees hold at most `most_values` numbers."""
        numbers_per_leaf = self.columns.shape[1] + _NUMBERS_PER_SPLIT
        return math.ceil(trees * len(self.columns) * numbers_per_leaf / most_values)

    def fit(self, trees: int, leaf: int, seed: int) -> dict[str, Tensor]:
        """Fit a forest with at least `leaf` rows in each leaf, and give it as a state dict of `Trees`."""
        from sklearn.ensemble import ExtraTreesRegressor  # the import takes a second

        means = self.columns.nanmean(dim=0).nan_to_num()
        targets = (self.columns - means).nan_to_num()
        if self.columns.isnan().any():
            targets = torch.cat([targets, KNOWN_SCALE * self.columns.isfinite()], dim=1)
        forest = ExtraTreesRegressor(
            trees, min_samples_leaf=leaf, max_features=FEATURES_PER_SPLIT, random_state=seed % 2**32
        )
        weights = None if self.weights is None else self.weights.numpy()
        # scikit-learn 1.6 would split on rounding errors, such as that of sin(π), which differ in an export.
        inputs = self.inputs.where(self.inputs.abs() > 1e-7, 0)
        forest.fit(inputs.numpy(), targets.squeeze(1).numpy(), weights)
        return state_of(forest) | self.decoding | {"column_means": means}


def fit_partner_forest(data: TaskDataModule, trees: int) -> dict[str, Tensor]:
    """Fit a forest to answer beside the networks. They smooth it, so its leaves are as small as its size allows."""
    problem = ForestProblem.of(data)
    return problem.fit(trees, problem.smallest_leaf(trees, _MOST_PARTNER_VALUES), seed=0)


def _as_columns(tasks: Sequence[Task], labels: Tensor) -> Tensor:
    """Spread labels of shape (rows, m) to one column for each output."""
    columns = []
    for task, values in zip(tasks, labels.T[..., None], strict=True):
        one_hot = (values == torch.arange(task.outputs)).float().where(values.isfinite(), torch.nan)
        columns.append(values if task.outputs == 1 else one_hot)
    return torch.cat(columns, dim=1)


def _link(task: Task) -> int:
    if not task.class_count:
        return VALUE
    return LOGIT if task.outputs == 1 else LOG


def _shared_problem(tasks: Sequence[Task], inputs: Tensor, labels: Tensor) -> ForestProblem:
    decoding = {
        "links": torch.tensor([[_link(task) for task in tasks for _ in range(task.outputs)]]),
        "task_features": torch.empty(1, 0),
        "label_units": torch.tensor([[0.0, 1.0]]),
    }
    return ForestProblem(inputs, _as_columns(tasks, labels), None, decoding)


def _own_problem(tasks: Sequence[Task], inputs: Tensor, labels: Tensor, task_ids: Tensor) -> ForestProblem:
    """Tasks of one kind keep their labels' units, and weigh by 1 / their variance, as the loss does."""
    are_alike = len({task.kind for task in tasks}) == 1
    units = torch.tensor([(task.mean, task.std) if are_alike else (0, 1) for task in tasks]).double()
    units = ((units - torch.tensor([units[:, 0].mean(), 0])) / units[:, 1].median()).float()
    shift, scale = units[task_ids].T

    widths = torch.tensor([task.outputs for task in tasks])
    widest = int(widths.max())
    as_classes = (labels[:, None] == torch.arange(widest)).float()
    as_value = functional.pad((shift + scale * labels)[:, None], (0, widest - 1))
    columns = as_classes.where(widths[task_ids, None] > 1, as_value)

    sizes = task_ids.bincount(minlength=len(tasks)).clamp(min=1)
    levels = torch.zeros(len(tasks)).index_add(0, task_ids, columns[:, 0]) / sizes
    task_features = torch.stack([levels, units[:, 1], torch.arange(len(tasks)).float()], dim=1)
    decoding = {
        "links": torch.tensor([[_link(task)] for task in tasks]),
        "task_features": task_features,
        "label_units": units,
    }
    inputs = torch.cat([inputs, task_features[task_ids]], dim=1)
    return ForestProblem(inputs, columns, scale.pow(-2), decoding)
