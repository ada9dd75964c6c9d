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

_MOST_PEERS, _ITERATIONS = 16, 30
_SHARES_OF_FEATURES = (0.3, 3.0)
_IMITATION_PENALTY = 0.3
_BIAS_PENALTY = 1e-3  # so that a class that the rows lack keeps a finite logit
_PENALTIES = 10.0 ** torch.arange(-2, 3.1, 0.5, dtype=torch.float64)


class Ridge(NamedTuple):
    """A penalty, and the leave-one-out squared error under it, relative to the labels' variance."""

    error: float
    penalty: float


def peer_weights(head: nn.Linear, tasks: Sequence[Task], peers: Sequence[int]) -> Tensor:
    """(features, answers): the head's weights for the largest of these tasks, on the CPU."""
    largest = sorted(peers, key=lambda peer: -tasks[peer].own_examples[0])[:_MOST_PEERS]
    return head.weight.detach()[output_positions(tasks, largest)].T.cpu().double()


def unit_spread(features: Tensor, weights: Tensor) -> Tensor:
    """The weights, scaled so that each answer has the same variance on these rows, and all together have 1."""
    return weights / ((features @ weights).std(dim=0).clamp(min=1e-9) * max(weights.shape[1], 1) ** 0.5)


def best_ridge(inputs: Tensor, labels: Tensor, task: Task) -> Ridge:
    """Of a linear model of the labels, or of their classes' indicators. All are float64."""
    targets = nn.functional.one_hot(labels.long()).double() if task.class_count else labels[:, None]
    targets = targets - targets.mean(dim=0)
    axes, sizes, _ = torch.linalg.svd(inputs - inputs.mean(dim=0), full_matrices=False)
    kept = sizes.square() / (sizes.square() + _PENALTIES[:, None])
    residuals = targets - axes @ (kept[..., None] * (axes.T @ targets))
    leverages = kept @ axes.square().T + 1 / len(labels)
    errors = (residuals / (1 - leverages[..., None]).clamp(min=1e-9)).square().mean(dim=(1, 2))
    error, best = errors.min(dim=0)
    return Ridge(
        float((error / targets.square().mean().clamp(min=1e-12)).clamp(min=1e-12)), float(_PENALTIES[best])
    )


def fit_linear(
    task: Task,
    loss: PredictionLoss,
    labels: Tensor,
    start: Tensor,
    inputs: Tensor,
    penalties: tuple[float, float],
) -> tuple[Tensor, Tensor, float]:
    """The weights and the bias to add to the outputs `start`, and the sum of the losses then.

    `penalties` are on the squared lengths of both. All are float64.
    """
    block, first = AlikeTasks([task], [0]), torch.zeros(len(labels), 1, dtype=torch.long)
    # On these scales the curvature is about 1, so that L-BFGS needs few steps.
    axes, sizes, directions = torch.linalg.svd(inputs, full_matrices=False)
    stretch = (sizes.square() + penalties[0]).rsqrt()[:, None]
    free = torch.zeros(len(sizes) + 1, task.outputs, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS(
        [free], max_iter=_ITERATIONS, tolerance_grad=1e-4, line_search_fn="strong_wolfe"
    )

    def parts() -> tuple[Tensor, Tensor, Tensor]:
        weights, bias = free[1:] * stretch, free[0] / (len(labels) + penalties[1]) ** 0.5
        outputs = start + (axes * sizes) @ weights + bias
        return weights, bias, block.losses(loss, outputs[:, None, None], labels[:, None], first, None).sum()

    def objective() -> Tensor:
        optimizer.zero_grad()
        weights, bias, total = parts()
        total = total + penalties[0] * weights.square().sum() + penalties[1] * bias.square().sum()
        total.backward()
        return total

    optimizer.step(objective)
    weights, bias, total = (part.detach() for part in parts())
    return directions.T @ weights, bias, float(total)


class Newcomer(NamedTuple):
    """A new task under one model.

    Attributes:
        log_likelihood: Of its labels there.
        outputs: For its rows.
        head: What it adds to each tensor of the head. The names of its weights and its bias end in those words.
    """

    log_likelihood: float
    outputs: Tensor
    head: dict[str, Tensor]

    def imitating(self, outputs: Tensor, features: Tensor) -> "Newcomer":
        """With a head that comes near to these outputs, which may be a blend of several models'."""
        gaps, centre = outputs - self.outputs, features.mean(dim=0)
        axes, sizes, directions = torch.linalg.svd(features - centre, full_matrices=False)
        weights = (gaps.T @ axes * sizes / (sizes.square() + _IMITATION_PENALTY)) @ directions
        changes = {"weight": weights, "bias": gaps.mean(dim=0) - weights @ centre}
        head = {name: value + changes.get(name.rpartition("_")[2], 0) for name, value in self.head.items()}
        return self._replace(head=head)


def own_head(task: Task, loss: PredictionLoss, features: Tensor, labels: Tensor, peers: Tensor) -> Newcomer:
    """A mixture of the peers' heads, and as much of the other features as leaving rows out supports."""
    centre, spread = features.mean(dim=0), features.var(dim=0).sum().sqrt().clamp(min=1e-9)
    # The rows' own axes span all that they can tell, and are far fewer than an image's features.
    mixed, plain = (
        unit_spread(features, peers),
        torch.linalg.svd(features - centre, full_matrices=False).Vh.T / spread,
    )
    bases = [mixed, *(torch.cat([mixed, share * plain], dim=1) for share in _SHARES_OF_FEATURES)]
    ridges = [best_ridge(features @ basis, labels, task) for basis in bases]
    ridge, basis = min(ridges), bases[ridges.index(min(ridges))]
    curvature = sum(share * (1 - share) for share in task.shares) / len(task.shares) if task.shares else 2.0
    start, penalty = task.handler.constant_outputs(task).double(), ridge.penalty * curvature / 2
    weights, bias, _ = fit_linear(
        task, loss, labels, start, (features - centre) @ basis, (penalty, _BIAS_PENALTY)
    )
    weights = basis @ weights
    bias = start + bias - centre @ weights
    # Averaged, since with all their features the models may explain a task alike, whichever group it is of.
    log_error = sum(math.log(one.error) for one in ridges) / len(ridges)
    return Newcomer(
        -len(labels) / 2 * log_error, features @ weights + bias, {"weight": weights.T, "bias": bias}
    )
