"""Small linear fits on a trained model's features, for a task with few rows.

A few rows cannot fit a head on hundreds of features. But they can weigh the answers of the model's other tasks,
which are that task's peers.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mtg.layouts.losses import AlikeTasks, PredictionLoss
from mtg.tasks.task import Task, output_positions

_MAX_PEERS = 16
_LBFGS_ITERATIONS = 30
_FEATURE_SCALES = (0.3, 3.0)  # of the features, relative to the peers' outputs
_IMITATION_PENALTY = 0.3
_LEAST_DEVIATION = 0.5
_NARROW_DEVIATION = 0.15
_NARROW_PENALTY = 0.3
_BIAS_PENALTY = 1e-3  # so that a class that the rows lack keeps a finite logit
_PENALTIES = 10.0 ** torch.arange(-2, 3.1, 0.5, dtype=torch.float64)


class Ridge(NamedTuple):
    """The result of choosing a ridge regression's penalty. Results sort by their error.

    Attributes:
        error: The leave-one-out squared error under the penalty, relative to the labels' variance.
        penalty: The factor on the weights' squared length.
    """

    error: float
    penalty: float


def peer_weights(head: nn.Linear, tasks: Sequence[Task], peers: Sequence[int]) -> Tensor:
    """Return the head's weights for the peers with the most training rows, as (features, outputs) on the CPU."""
    largest_first = sorted(peers, key=lambda peer: -tasks[peer].own_examples[0])
    positions = output_positions(tasks, largest_first[:_MAX_PEERS])
    return head.weight.detach()[positions].T.cpu().double()


def unit_spread(features: Tensor, weights: Tensor, least_deviation: float = 1e-9) -> Tensor:
    """Scale the weights so that the columns of `features @ weights` have equal variances, which sum to 1."""
    deviations = (features @ weights).std(dim=0).clamp(min=least_deviation)
    columns = max(weights.shape[1], 1)
    return weights / (deviations * columns**0.5)


def best_ridge(inputs: Tensor, labels: Tensor, task: Task, least_penalty: float = 0.0) -> Ridge:
    """Find the penalty with the least leave-one-out error for a ridge regression of the labels on the inputs.

    For a task with classes, the targets are the classes' indicators. All tensors are float64.
    """
    targets = nn.functional.one_hot(labels.long()).double() if task.class_count else labels[:, None]
    targets = targets - targets.mean(dim=0)
    u, singular_values, _ = torch.linalg.svd(inputs - inputs.mean(dim=0), full_matrices=False)
    # From here on, the first axis runs over the penalties.
    shrinkage = singular_values.square() / (singular_values.square() + _PENALTIES[:, None])
    residuals = targets - u @ (shrinkage[..., None] * (u.T @ targets))
    leverages = shrinkage @ u.square().T + 1 / len(labels)
    left_out_residuals = residuals / (1 - leverages[..., None]).clamp(min=1e-9)
    errors = left_out_residuals.square().mean(dim=(1, 2)).where(least_penalty <= _PENALTIES, math.inf)
    error, best = errors.min(dim=0)
    variance = targets.square().mean().clamp(min=1e-12)
    relative_error = (error / variance).clamp(min=1e-12)
    return Ridge(error=float(relative_error), penalty=float(_PENALTIES[best]))


def fit_linear(
    task: Task,
    loss: PredictionLoss,
    labels: Tensor,
    start: Tensor,
    inputs: Tensor,
    penalties: tuple[float, float],
) -> tuple[Tensor, Tensor, float]:
    """Fit a linear model of the inputs that, added to the outputs `start`, minimises the task's penalised loss.

    `penalties` are the factors on the squared lengths of the weights and of the bias. All tensors are float64.

    Returns:
        The weights, the bias, and the sum of the rows' losses under them, without the penalties.
    """
    weight_penalty, bias_penalty = penalties
    block = AlikeTasks([task], [0])
    task_indices = torch.zeros(len(labels), 1, dtype=torch.long)
    u, singular_values, vh = torch.linalg.svd(inputs, full_matrices=False)
    # On these scales the curvature is about 1, so that L-BFGS needs few steps.
    weight_scales = (singular_values.square() + weight_penalty).rsqrt()[:, None]
    bias_divisor = (len(labels) + bias_penalty) ** 0.5
    # The first row is for the bias, and the others are for the weights in the basis of `vh`.
    parameters = torch.zeros(len(singular_values) + 1, task.outputs, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS(
        [parameters], max_iter=_LBFGS_ITERATIONS, tolerance_grad=1e-4, line_search_fn="strong_wolfe"
    )

    def evaluate() -> tuple[Tensor, Tensor, Tensor]:
        weights = parameters[1:] * weight_scales
        bias = parameters[0] / bias_divisor
        outputs = start + (u * singular_values) @ weights + bias
        losses = block.losses(loss, outputs[:, None, None], labels[:, None], task_indices, None)
        return weights, bias, losses.sum()

    def closure() -> Tensor:
        optimizer.zero_grad()
        weights, bias, total_loss = evaluate()
        objective = total_loss + weight_penalty * weights.square().sum() + bias_penalty * bias.square().sum()
        objective.backward()
        return objective

    optimizer.step(closure)
    weights, bias, total_loss = evaluate()
    return vh.T @ weights.detach(), bias.detach(), float(total_loss.detach())


class NewTaskFit(NamedTuple):
    """The fit of a new task on one trained model.

    Attributes:
        log_likelihood: The log-likelihood of the task's labels under this model.
        outputs: The fitted outputs for the task's rows.
        head: What the task adds to each tensor of the head, by the tensor's name. The names of its weights and its
            bias end in "weight" and "bias".
    """

    log_likelihood: float
    outputs: Tensor
    head: dict[str, Tensor]

    def imitating(self, outputs: Tensor, features: Tensor) -> "NewTaskFit":
        """Return a copy whose head comes near to these outputs, which may be a blend of several models'.

        The head changes by a ridge regression of the outputs' differences on the rows' features.
        """
        residuals = outputs - self.outputs
        centre = features.mean(dim=0)
        u, singular_values, vh = torch.linalg.svd(features - centre, full_matrices=False)
        weights = (residuals.T @ u * singular_values / (singular_values.square() + _IMITATION_PENALTY)) @ vh
        changes = {"weight": weights, "bias": residuals.mean(dim=0) - weights @ centre}
        head = {}
        for name, value in self.head.items():
            last_word = name.rpartition("_")[2]
            head[name] = value + changes.get(last_word, 0)
        return self._replace(head=head)


def own_head(task: Task, loss: PredictionLoss, features: Tensor, labels: Tensor, peers: Tensor) -> NewTaskFit:
    """Fit a linear head for a new task, from a model's features for the task's rows.

    The head mixes the peers' heads, whose weights are `peers`. It also uses as much of the other features as the
    leave-one-out error supports.
    """
    centre = features.mean(dim=0)
    peer_basis = unit_spread(features, peers, _LEAST_DEVIATION)
    bases = [peer_basis]
    # The peers' labels are standardised, so their outputs show the spread of usual rows. Nearly equal rows must not be
    # stretched to it, or usual ones would get wild answers. They get only the peers' heads, under a firm penalty.
    is_narrow = bool((features @ peers).std(dim=0).max() < _NARROW_DEVIATION)
    if not is_narrow:
        # The rows' own axes span all that they can tell, and are far fewer than an image's features.
        axes = torch.linalg.svd(features - centre, full_matrices=False).Vh.T
        spread = features.var(dim=0).sum().sqrt()
        bases += [torch.cat([peer_basis, scale * axes / spread], dim=1) for scale in _FEATURE_SCALES]
    ridges = [best_ridge(features @ basis, labels, task, _NARROW_PENALTY * is_narrow) for basis in bases]
    best = min(ridges)
    basis = bases[ridges.index(best)]

    # The penalty was chosen for the squared error, whose curvature is 2.
    curvature = sum(share * (1 - share) for share in task.shares) / len(task.shares) if task.shares else 2.0
    penalty = best.penalty * curvature / 2
    start = task.handler.constant_outputs(task).double()
    inputs = (features - centre) @ basis
    weights, bias, _ = fit_linear(task, loss, labels, start, inputs, (penalty, _BIAS_PENALTY))
    weights = basis @ weights
    bias = start + bias - centre @ weights

    # Averaged, since with all their features the models may explain a task alike, whichever group it is of.
    log_error = sum(math.log(ridge.error) for ridge in ridges) / len(ridges)
    return NewTaskFit(
        log_likelihood=-len(labels) / 2 * log_error,
        outputs=features @ weights + bias,
        head={"weight": weights.T, "bias": bias},
    )
