"""Which tasks look at the same things, and the groups that this suggests."""

import numpy as np
import torch
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import squareform
from torch import Tensor

from mtg.models.model_set import ModelSet

_MOST_GRADIENT_VALUES = 2**25  # held at once


def gradient_affinity(models: ModelSet, model: int, inputs: Tensor) -> Tensor:
    """m×m: the squared cosine between two tasks' gradients by the input, summed over the examples.

    It needs no label and ignores signs, so tasks that read the same evidence are close even where their
    labels are uncorrelated. Inputs without a gradient, such as tokens, use the backbone's features.
    """
    modes = {module: module.training for module in models.modules()}
    models.eval()  # keeps the examples apart, and the batch-norm statistics as they are
    try:
        size = max(1, _MOST_GRADIENT_VALUES // (len(models.tasks) * inputs[0].numel()))
        return torch.stack([_affinity(models, model, part) for part in inputs.split(size)]).sum(0)
    finally:
        for module, training in modes.items():
            module.training = training


def _affinity(models: ModelSet, model: int, inputs: Tensor) -> Tensor:
    source = inputs.detach().requires_grad_(inputs.is_floating_point())
    features = models.features_of(model, models.stem(source))
    if not (source.requires_grad and _depends_on(features, source)):
        source = features = features.detach().requires_grad_()
    outputs = models.heads[model](features).split([task.outputs for task in models.tasks], dim=1)
    answers = [part.sum() if part.shape[1] == 1 else (part.amax(1) - part.mean(1)).sum() for part in outputs]
    gradients = [torch.autograd.grad(answer, source, retain_graph=True)[0].flatten(1) for answer in answers]
    directions = torch.nn.functional.normalize(torch.stack(gradients, dim=1).float(), dim=2)
    total = directions.new_zeros(len(answers), len(answers))
    for example in directions:
        total += (example @ example.T).square()
    return total


def _depends_on(features: Tensor, source: Tensor) -> bool:
    if not features.requires_grad:
        return False
    return torch.autograd.grad(features.sum(), source, retain_graph=True, allow_unused=True)[0] is not None


def discount_hubs(affinity: np.ndarray) -> np.ndarray:
    """Divide each entry by both tasks' totals, as diffusion maps do (Coifman and Lafon 2006).

    Otherwise a tight group draws in every task that resembles it a little, and outliers get a model each.
    """
    affinity = np.nan_to_num(affinity)
    totals = affinity.sum(axis=1).clip(min=1e-12)
    return affinity / np.outer(totals, totals)


def suggest_models(affinity: np.ndarray, learned: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """ProcessGroup the tasks by average linkage, and give each cluster the model that suits it best so far.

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
