"""Measures how much two tasks read the same evidence.

Each measure gives a row for each task, and a column for each task or only for each landmark.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import reduce

import torch
from torch import Tensor, nn

from mtg.data.batch import Inputs, map_tensors, size_of, take, tensors_of
from mtg.devices import full_precision, switched_off
from mtg.grouping.affinities import landmarks
from mtg.models.activations import MOST_GRADIENT_VALUES
from mtg.models.model_set import ModelSet
from mtg.tasks.task import alike, output_positions
from mtg.training.distributed import summed

_MOST_PRODUCTS = 2**34  # for one batch: with thousands of tasks, only its first examples are measured
_COST_OF_A_PAIR = 64  # in products, however few the inputs are
_FEWEST_EXAMPLES = 16


def task_affinity(models: ModelSet, model: int, inputs: Inputs) -> Tensor:
    """Measure the affinity of each pair of tasks under one model, summed over the batch's examples."""
    with evaluating(models):
        if models.layout.reads_maps:
            return _pixel_affinity(models, model, inputs)
        return _gradient_affinity(models, model, inputs)


@torch.no_grad()
def answer_affinity(models: ModelSet, inputs: Inputs) -> Tensor:
    """Measure how alike two tasks' answers under the first model vary over the batch of all processes.

    That is their linear CKA (Kornblith et al. 2019), which takes one forward pass for all tasks.
    """
    inputs, task_ids = models.layout.split_task_ids(inputs)
    with evaluating(models):
        answers = models.heads[0](models.features_of(0, models.stem(inputs), task_ids)).float()
    owners = _task_of_output(models).to(answers.device)
    widths = owners.sum(dim=0)
    # A shift of all of a task's classes means nothing, so their mean is taken away.
    answers = answers - answers @ (owners / widths * (widths > 1)) @ owners.T
    totals = summed(torch.cat([answers, torch.ones_like(answers[:, :1])], dim=1).sum(dim=0))
    centred = answers - totals[:-1] / totals[-1]
    alignment = owners.T @ summed(centred.T @ centred).square() @ owners
    lengths = alignment.diagonal().sqrt().clamp(min=1e-12)
    return alignment / lengths / lengths[:, None]


def at_landmarks(affinity: Tensor) -> Tensor:
    """Keep the landmarks' columns of a measure that has compared all tasks."""
    return affinity[:, landmarks(len(affinity))] if affinity.shape[1] == len(affinity) else affinity


@contextmanager
def evaluating(models: nn.Module) -> Iterator[None]:
    """Switch to evaluation mode, which keeps the examples of a batch apart, and then back."""
    modes = {module: module.training for module in models.modules()}
    # cuDNN's LSTM and GRU cannot back-propagate in that mode.
    is_recurrent = any(isinstance(module, nn.RNNBase) for module in modes)
    models.eval()
    try:
        with switched_off(torch.backends.cudnn) if is_recurrent else nullcontext():
            yield
    finally:
        for module, training in modes.items():
            module.training = training


def _task_of_output(models: ModelSet) -> Tensor:
    """Give a matrix with a row for each output of a head, which is 1 in the column of that output's task."""
    return torch.eye(len(models.tasks)).repeat_interleave(torch.tensor(models.layout.widths), dim=0)


@torch.no_grad()
def _pixel_affinity(models: ModelSet, model: int, inputs: Inputs) -> Tensor:
    """Measure how alike two tasks' outputs vary over an image's pixels.

    That is their linear CKA, and for one output each their squared correlation. A task with one label per image
    counts by the map that it averages. Gradients by the input would mislead here: those of a segmentation lie on
    the image's edges, like those of an edge detector.
    """
    features = models.features_of(model, models.stem(inputs)).flatten(1, 2).float()
    with full_precision(features):
        weight = models.heads[model].weight.float()
        owners = _task_of_output(models).to(weight)
        total = weight.new_zeros(len(models.tasks), len(models.tasks))
        for pixels in features:
            centred = pixels - pixels.mean(dim=0)
            covariance = weight @ (centred.T @ centred / len(pixels)) @ weight.T
            alignment = owners.T @ covariance.square() @ owners
            lengths = alignment.diagonal().sqrt()
            total += (alignment / lengths[:, None] / lengths).nan_to_num(0.0, 0.0, 0.0)
    return total


def _gradient_affinity(models: ModelSet, model: int, inputs: Inputs) -> Tensor:
    """Measure the squared cosine between two tasks' gradients by the input.

    It needs no label and ignores signs, so tasks that read the same evidence are close even where their
    labels are uncorrelated. Inputs without a gradient, such as tokens, use the backbone's features.
    """
    task_count = len(models.tasks)
    values = sum(tensor[0].numel() for tensor in tensors_of(models.layout.split_task_ids(inputs)[0]))
    pairs = task_count * len(landmarks(task_count))
    affordable = max(_MOST_PRODUCTS // (pairs * max(values, _COST_OF_A_PAIR)), _FEWEST_EXAMPLES)
    examples = min(size_of(inputs), affordable)
    at_once = max(1, MOST_GRADIENT_VALUES // (task_count * values))
    chunks = (
        take(inputs, slice(start, min(start + at_once, examples))) for start in range(0, examples, at_once)
    )
    return reduce(torch.add, (_squared_cosines(_gradients(models, model, chunk)) for chunk in chunks))


def _squared_cosines(gradients: Tensor) -> Tensor:
    """Sum them over the examples, from gradients of shape (batch, m, values)."""
    chosen = torch.from_numpy(landmarks(gradients.shape[1])).to(gradients.device)
    total = gradients.new_zeros(gradients.shape[1], len(chosen), dtype=torch.float32)
    for example in nn.functional.normalize(gradients.float(), dim=2):
        total += (example @ example[chosen].T).square()
    return total


def _gradients(models: ModelSet, model: int, inputs: Inputs) -> Tensor:
    """Give each task's gradient by each example's input, in the shape (batch, m, values)."""
    inputs, task_ids = models.layout.split_task_ids(inputs)
    inputs, stem = models._past_the_trunk(inputs)
    inputs = map_tensors(lambda tensor: tensor.detach().requires_grad_(tensor.is_floating_point()), inputs)
    features = models.features_of(model, stem(inputs), task_ids)
    sources = _differentiable_inputs(features, inputs)
    by_features = _gradients_by_features(models, model, features)
    if not sources:
        return by_features.movedim(-2, 1).flatten(2)

    def by_inputs(direction: Tensor) -> Tensor:
        parts = torch.autograd.grad(features, sources, direction.expand_as(features), retain_graph=True)
        return torch.cat([part.reshape(len(features), -1) for part in parts], dim=1)

    # It takes one backward pass for each feature or one for each task, whichever are fewer.
    if features.ndim == 2 and features.shape[1] < len(models.tasks):
        units = torch.eye(features.shape[1], dtype=features.dtype, device=features.device)
        gradients = by_features @ torch.stack([by_inputs(unit) for unit in units], dim=1)
    else:
        gradients = torch.stack([by_inputs(direction) for direction in by_features.unbind(-2)], dim=1)
    return _with_linear_path(models, gradients)


def _with_linear_path(models: ModelSet, gradients: Tensor) -> Tensor:
    """Add the slope of any linear path, for each task with one output. A nearly linear task is mostly there."""
    if models.linear_path is None:
        return gradients
    widths = torch.tensor(models.layout.widths)
    rows = (widths.cumsum(dim=0) - 1).to(gradients.device)
    has_one_output = (widths[:, None] == 1).to(gradients.device)
    whole = models.linear_path.scale[rows, None] * gradients + models.linear_path.weight[rows]
    return whole.where(has_one_output, gradients)


def _differentiable_inputs(features: Tensor, inputs: Inputs) -> list[Tensor]:
    """Find the inputs that the features have a gradient by. A mask of floats beside tokens is not one."""
    candidates = [tensor for tensor in tensors_of(inputs) if tensor.requires_grad]
    if len(candidates) < len(tensors_of(inputs)):
        candidates = [tensor for tensor in candidates if not ((tensor == 0) | (tensor == 1)).all()]
    if not (candidates and features.requires_grad):
        return []
    gradients = torch.autograd.grad(features.sum(), candidates, retain_graph=True, allow_unused=True)
    return [tensor for tensor, gradient in zip(candidates, gradients, strict=True) if gradient is not None]


def _gradients_by_features(models: ModelSet, model: int, features: Tensor) -> Tensor:
    """Read the gradient of each task's evidence off the linear head, in the shape (batch, ..., m, features)."""
    tasks = models.tasks
    head = models.heads[model]
    outputs = head(features).detach()
    weight = head.get_parameter("weight").detach()
    gradients = outputs.new_empty(*outputs.shape[:-1], len(tasks), weight.shape[1])
    for members in alike(tasks):
        task = tasks[members[0]]
        columns = output_positions(tasks, members)
        block = outputs[..., columns].unflatten(-1, (-1, task.outputs)).requires_grad_()
        (slopes,) = torch.autograd.grad(task.handler.evidence(block).sum(), block)
        rows = weight[columns].unflatten(0, (-1, task.outputs))
        gradients[..., members, :] = torch.einsum("...tw,twf->...tf", slopes, rows)
    return gradients
