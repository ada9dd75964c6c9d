"""Which tasks look at the same things, and the groups that this suggests."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial, reduce

import numpy as np
import torch
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import squareform
from torch import Tensor, nn

from mtg.data.batch import Inputs, map_tensors, size_of, take, tensors_of
from mtg.devices import switched_off
from mtg.models.model_set import ModelSet
from mtg.models.trunk import Trunk
from mtg.tasks.task import alike, output_positions
from mtg.training.distributed import summed

_MOST_GRADIENT_VALUES = 2**25  # held at once
_MOST_PRODUCTS = 2**34  # for one batch: with thousands of tasks, only its first examples are measured
_FEWEST_EXAMPLES = 16
_ROUNDS, _CLEARLY_CLOSER = 3, 1.5


def task_affinity(models: ModelSet, model: int, inputs: Inputs) -> Tensor:
    """m×m: how much two tasks read the same evidence, summed over the examples."""
    with evaluating(models):
        return models.layout.affinity(models, model, inputs, partial(_by_gradients, models, model))


@torch.no_grad()
def answer_affinity(models: ModelSet, inputs: Inputs) -> Tensor:
    """m×m: how alike two tasks' answers under the first model vary over the batch of all processes.

    That is their linear CKA (Kornblith et al. 2019), which takes one forward pass for all tasks.
    """
    inputs, task = models.layout.split(inputs)
    with evaluating(models):
        answers = models.heads[0](models.features_of(0, models.stem(inputs), task)).float()
    widths = torch.tensor(models.layout.widths)
    owners = (
        nn.functional.one_hot(torch.arange(len(widths)).repeat_interleave(widths)).float().to(answers.device)
    )
    sizes = owners.sum(dim=0)
    answers = (
        answers - answers @ (owners / sizes * (sizes > 1)) @ owners.T
    )  # a shift of all classes means nothing
    totals = summed(torch.cat([answers, torch.ones_like(answers[:, :1])], dim=1).sum(dim=0))
    centred = answers - totals[:-1] / totals[-1]
    alignment = owners.T @ summed(centred.T @ centred).square() @ owners
    lengths = alignment.diagonal().sqrt().clamp(min=1e-12)
    return alignment / lengths / lengths[:, None]


def _by_gradients(models: ModelSet, model: int, inputs: Inputs) -> Tensor:
    """The squared cosine between two tasks' gradients by the input.

    It needs no label and ignores signs, so tasks that read the same evidence are close even where their
    labels are uncorrelated. Inputs without a gradient, such as tokens, use the backbone's features.
    """
    tasks, values = len(models.tasks), sum(tensor[0].numel() for tensor in tensors_of(inputs))
    count = min(size_of(inputs), max(_MOST_PRODUCTS // (tasks**2 * values), _FEWEST_EXAMPLES))
    size = max(1, _MOST_GRADIENT_VALUES // (tasks * values))
    parts = (take(inputs, slice(start, min(start + size, count))) for start in range(0, count, size))
    return reduce(torch.add, (_affinity(models, model, part) for part in parts))


@contextmanager
def evaluating(models: nn.Module) -> Iterator[None]:
    """Evaluation mode keeps the examples apart. cuDNN's LSTM and GRU cannot back-propagate in it."""
    modes = {module: module.training for module in models.modules()}
    is_recurrent = any(isinstance(module, nn.RNNBase) for module in modes)
    models.eval()
    try:
        with switched_off(torch.backends.cudnn) if is_recurrent else nullcontext():
            yield
    finally:
        for module, training in modes.items():
            module.training = training


def _affinity(models: ModelSet, model: int, inputs: Inputs) -> Tensor:
    stem = models.stem
    if isinstance(stem, Trunk) and models.linear_path is None:  # the branches are what is grouped
        stem, inputs = nn.Identity(), torch.no_grad()(stem)(inputs)
    inputs = map_tensors(lambda tensor: tensor.detach().requires_grad_(tensor.is_floating_point()), inputs)
    features = models.features_of(model, stem(inputs))
    sources = _sources(features, inputs)
    by_features = _gradients_by_features(models, model, features)

    def by_sources(direction: Tensor) -> Tensor:
        parts = torch.autograd.grad(features, sources, direction.expand_as(features), retain_graph=True)
        return torch.cat([part.reshape(len(features), -1) for part in parts], dim=1)

    if not sources:
        gradients = by_features.movedim(-2, 1).flatten(2)
    elif features.ndim == 2 and features.shape[1] < len(
        models.tasks
    ):  # one pass per feature is fewer than one pass per task
        units = torch.eye(features.shape[1], dtype=features.dtype, device=features.device)
        gradients = by_features @ torch.stack([by_sources(unit) for unit in units], dim=1)
    else:
        gradients = torch.stack([by_sources(direction) for direction in by_features.unbind(-2)], dim=1)
    if models.linear_path is not None and sources:
        gradients = _with_linear_path(models, gradients)
    total = gradients.new_zeros(len(models.tasks), len(models.tasks), dtype=torch.float32)
    for example in nn.functional.normalize(gradients.float(), dim=2):
        total += (example @ example.T).square()
    return total


def _with_linear_path(models: ModelSet, gradients: Tensor) -> Tensor:
    """Adds its slope, for each task with one output. What a task reads is mostly there, if it is nearly linear."""
    assert models.linear_path is not None
    widths = torch.tensor(models.layout.widths)
    rows, is_single = (part.to(gradients.device) for part in (widths.cumsum(dim=0) - 1, widths[:, None] == 1))
    whole = models.linear_path.scale[rows, None] * gradients + models.linear_path.weight[rows]
    return whole.where(is_single, gradients)


def _sources(features: Tensor, inputs: Inputs) -> list[Tensor]:
    """The inputs that the features have a gradient by. A mask of floats beside tokens is not one."""
    candidates = [tensor for tensor in tensors_of(inputs) if tensor.requires_grad]
    if len(candidates) < len(tensors_of(inputs)):
        candidates = [tensor for tensor in candidates if not ((tensor == 0) | (tensor == 1)).all()]
    if not (candidates and features.requires_grad):
        return []
    gradients = torch.autograd.grad(features.sum(), candidates, retain_graph=True, allow_unused=True)
    return [tensor for tensor, gradient in zip(candidates, gradients, strict=True) if gradient is not None]


def _gradients_by_features(models: ModelSet, model: int, features: Tensor) -> Tensor:
    """(batch, ..., m, features): the gradient of each task's evidence, which the linear head gives directly."""
    tasks, head = models.tasks, models.heads[model]
    outputs, weight = head(features).detach(), head.get_parameter("weight").detach()
    gradients = outputs.new_empty(*outputs.shape[:-1], len(tasks), weight.shape[1])
    for members in alike(tasks):
        task, columns = tasks[members[0]], output_positions(tasks, members)
        block = outputs[..., columns].unflatten(-1, (-1, task.outputs)).requires_grad_()
        (slopes,) = torch.autograd.grad(task.handler.evidence(block).sum(), block)
        rows = weight[columns].unflatten(0, (-1, task.outputs))
        gradients[..., members, :] = torch.einsum("...tw,twf->...tf", slopes, rows)
    return gradients


def discount_hubs(affinity: np.ndarray) -> np.ndarray:
    """Divide each entry by both tasks' totals, as diffusion maps do (Coifman and Lafon 2006).

    Otherwise a tight group draws in every task that resembles it a little, and outliers get a model each.
    """
    affinity = np.nan_to_num(affinity)
    totals = affinity.sum(axis=1).clip(min=1e-12)
    return affinity / np.outer(totals, totals)


def suggest_models(affinity: np.ndarray, learned: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """Cluster the tasks by average linkage, and give each cluster the model that suits it best so far.

    A task that is not `learned` may be noise, which resembles nothing and would take a model for itself.
    So it joins the nearest cluster of the others.
    """
    tasks, models = losses.shape
    affinity = np.nan_to_num(affinity)
    founders = np.flatnonzero(learned) if learned.sum() >= models else np.arange(tasks)
    distances = squareform(affinity.max() - affinity[np.ix_(founders, founders)], checks=False)
    if len(founders) <= models:
        founded = np.arange(len(founders))
    else:
        founded = cut_tree(linkage(distances, "average"), models)[:, 0]
    members = np.eye(models)[founded]
    clusters = (affinity[:, founders] @ members / members.sum(axis=0).clip(min=1)).argmax(axis=1)
    clusters[founders] = founded
    relative = np.nan_to_num(losses / np.abs(losses).mean(axis=1, keepdims=True).clip(min=1e-12))
    _, model_of_cluster = linear_sum_assignment(np.eye(models)[clusters].T @ relative)
    return model_of_cluster[clusters]


def closeness(affinity: np.ndarray, clusters: np.ndarray, count: int) -> np.ndarray:
    """(m, count): each task's mean affinity to the other tasks of each cluster. NaN where there are none."""
    members = np.eye(count)[clusters]
    others = members.sum(axis=0) - members
    totals = affinity @ members - members * affinity.diagonal()[:, None]
    return totals / np.where(others > 0, others, np.nan)


def regrouped(affinity: np.ndarray, clusters: np.ndarray, count: int) -> np.ndarray:
    """Each task moves to the cluster that it is closest to. Linkage never undoes an early, noisy merge."""
    clusters = clusters.copy()
    for _ in range(_ROUNDS):
        closest = np.nan_to_num(closeness(affinity, clusters, count)).argmax(axis=1)
        for task in np.flatnonzero(closest != clusters):
            if (clusters == clusters[task]).sum() > 2:  # a pair or a single task has too few to be judged by
                clusters[task] = closest[task]
    return clusters


def unsure_of(affinity: np.ndarray, clusters: np.ndarray, count: int) -> np.ndarray:
    """Which tasks are nearly as close to another cluster as to the rest of their own.

    >>> unsure_of(np.array([[9, 5, 1], [5, 9, 4], [1, 4, 9]]), np.array([0, 0, 1]), 2).tolist()
    [False, True, False]
    """
    close, is_own = closeness(affinity, clusters, count), np.eye(count, dtype=bool)[clusters]
    return _CLEARLY_CLOSER * np.where(is_own, 0, np.nan_to_num(close)).max(axis=1) > close[is_own]
