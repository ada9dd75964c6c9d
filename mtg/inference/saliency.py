"""Finds what each group of tasks reads, from the gradient of its losses by the inputs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn import functional

from mtg.data import TaskDataModule
from mtg.data.batch import Batch, are_rows_of_numbers, to_device
from mtg.devices import exact_float32
from mtg.inference.pictures import as_picture
from mtg.layouts.served import ServedModels
from mtg.training.loss import LossMatrix
from mtg.training.placement.affinity import evaluating

_MOST_GROUPS = 12
_ROWS = 256
_MOST_COLUMNS = 5
_LEAST_SHARE = 0.1  # of the leading column's
_IMAGES = 3
_CELLS = 8  # along a side of a saliency map, since single pixels' gradients are noise
_DIMMED = 0.15


class Reads(NamedTuple):
    """Holds what each group reads, by the group's number. Inputs of another kind have neither part.

    Attributes:
        columns: For rows of numbers, the leading columns with their shares of the evidence.
        pictures: For images, a few of them, dimmed where the group does not look.
    """

    columns: dict[int, dict[str, float]]
    pictures: dict[int, list[np.ndarray]]


@torch.enable_grad()
@exact_float32()
def what_groups_read(
    model: ServedModels, groups: Sequence[int], loss_matrix: LossMatrix, data: TaskDataModule
) -> Reads:
    """Measure it on a few training examples. `groups` has each task's group."""
    reads = Reads({}, {})
    example, _ = model.layout.split_task_ids(data.sample_inputs())
    are_images = isinstance(example, Tensor) and example.ndim == 4 and example.is_floating_point()
    if len(set(groups)) < 2 or not (are_images or are_rows_of_numbers(example)):
        return reads
    device = next(model.parameters()).device
    for group in sorted(set(groups))[:_MOST_GROUPS]:
        tasks = np.flatnonzero(np.asarray(groups) == group)
        batch = to_device(data._sample_of_tasks(tasks, _IMAGES if are_images else _ROWS), device)
        inputs, gradients = _gradients(model, loss_matrix, batch, tasks)
        if not gradients.any():
            continue
        if are_images:
            reads.pictures[group] = list(map(_dimmed_where_unread, inputs, gradients))
        else:
            reads.columns[group] = _leading_columns(inputs, gradients, _column_names(data, inputs.shape[1]))
    return reads


def _gradients(
    model: ServedModels, loss_matrix: LossMatrix, batch: Batch, tasks: np.ndarray
) -> tuple[Tensor, Tensor]:
    """Give the inputs, and the gradient of these tasks' losses by them. Each task's loss is scaled to 1."""
    inputs, task_ids = model.layout.split_task_ids(batch.inputs)
    source = inputs.detach().requires_grad_()
    try:
        with evaluating(model):
            outputs = model.outputs(model.layout.attach_task_ids(source.clone(), task_ids))
            sums = loss_matrix.per_example(outputs, batch.targets).totals()[tasks, 0]
            (gradients,) = torch.autograd.grad((sums / sums.detach().abs().clamp(min=1e-12)).sum(), source)
    except RuntimeError:  # a user's backbone need not be differentiable by its inputs
        gradients = torch.zeros_like(inputs)
    return inputs.cpu(), gradients.nan_to_num(0.0, 0.0, 0.0).cpu()


def _column_names(data: TaskDataModule, width: int) -> list[str]:
    preprocessor = data.examples.preprocessor
    return (preprocessor and preprocessor._column_of_each_input()) or [
        f"input {place}" for place in range(width)
    ]


def _leading_columns(inputs: Tensor, gradients: Tensor, names: list[str]) -> dict[str, float]:
    """A column's effect on a row is the first-order change in the loss from its mean to its value there."""
    by_input = pd.DataFrame((gradients * (inputs - inputs.mean(dim=0))).double().numpy().T)
    effects = by_input.groupby(names, sort=False).sum() ** 2
    shares = (effects / effects.sum()).mean(axis=1).nlargest(_MOST_COLUMNS)
    return shares[shares >= _LEAST_SHARE * shares.max()].round(3).to_dict()


def _dimmed_where_unread(image: Tensor, gradients: Tensor) -> np.ndarray:
    """Light each part of the image by the size of its gradient."""
    size = image.shape[1:]
    energy = gradients.square().sum(dim=0)[None, None]
    cells = functional.adaptive_avg_pool2d(energy, (min(_CELLS, size[0]), min(_CELLS, size[1])))
    light = functional.interpolate(cells, size, mode="bilinear")[0, 0].sqrt()
    light = _DIMMED + (1 - _DIMMED) * light / light.max().clamp(min=1e-30)
    return (as_picture(image.numpy()) * light.numpy()[..., None]).astype(np.uint8)
