"""Fits the linear path: for each task a linear model under its own loss, with a cross-validated penalty."""

from typing import Any

import torch
from torch import Tensor

from mtg.data import TaskDataModule
from mtg.layouts import Layout, layout_for
from mtg.models.linear_path import LinearPath
from mtg.training.loss import Loss, LossMatrix

MOST_INPUTS = 4096  # it decomposes their covariance
_PENALTIES = torch.tensor([1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 30.0])
_FOLDS, _ENOUGH_HELD_OUT = 5, 1000
_FEWEST_ROWS, _MOST_ROWS, _MOST_OUTPUTS = 2000, 20_000, 2**19
_ITERATIONS = 25
_SMALLEST_SCALE = 0.003


def suits_linear_path(data: TaskDataModule) -> bool:
    inputs = data.sample_inputs()
    is_row_of_numbers = isinstance(inputs, Tensor) and inputs.ndim == 2 and inputs.is_floating_point()
    return layout_for(data.tasks).takes_linear_path and is_row_of_numbers and inputs.shape[1] <= MOST_INPUTS


def fit_linear_path(data: TaskDataModule, loss: Loss) -> LinearPath:
    """On training rows alone, so that the validation data stays a fair judge of it."""
    tasks, layout = data.tasks, layout_for(data.tasks)
    constant = layout.constant_outputs()
    inputs, targets = data.sample_batch(min(max(_MOST_OUTPUTS // len(constant), _FEWEST_ROWS), _MOST_ROWS))
    problem = _Problem(inputs.float(), targets, layout, loss)
    fold = torch.arange(len(targets)) % _FOLDS
    folds = min(_FOLDS, -(-_ENOUGH_HELD_OUT * _FOLDS // len(targets)))
    held_out = torch.stack(
        [
            problem.totals(problem.fit(fold != held, _PENALTIES[:, None]), fold == held)
            for held in range(folds)
        ]
    ).sum(dim=0)
    losses, best = held_out[:, :-1].nan_to_num(torch.inf).min(dim=1)  # the last penalty leaves a constant
    left = (losses / held_out[:, -2]).sqrt().nan_to_num(1.0).clamp(_SMALLEST_SCALE, 1)
    left = left.where(torch.tensor([task.handler.relative_loss for task in tasks]), 1.0)

    widths, path = torch.tensor([task.outputs for task in tasks]), LinearPath(inputs.shape[1], len(constant))
    weight, bias = problem.fit(fold >= 0, _PENALTIES[best].repeat_interleave(widths)[None])
    path.weight.copy_((problem.axes @ weight[:, 0]).T)
    path.scale.copy_(left.repeat_interleave(widths))
    path.bias.copy_(bias[0] - path.weight @ problem.mean - path.scale * constant)
    return path


class _Problem:
    """On the inputs' principal axes, scaled so that L-BFGS needs few steps however collinear they are."""

    def __init__(self, inputs: Tensor, targets: Any, layout: Layout, loss: Loss) -> None:
        self.mean = inputs.mean(dim=0)
        centred = (inputs - self.mean).double()
        variances, axes = torch.linalg.eigh(centred.T @ centred / len(inputs))
        self.axes, self._variances = axes.float(), variances.float().clamp(min=0)
        self._inputs, self._targets = (centred @ axes).float(), targets
        self._constant, self._matrix = layout.constant_outputs(), LossMatrix(layout, loss)

    @torch.enable_grad()
    def fit(self, rows: Tensor, penalties: Tensor) -> tuple[Tensor, Tensor]:
        """From penalties of shape (P, outputs or 1): weights (inputs, P, outputs), and biases (P, outputs)."""
        inputs, targets = self._inputs[rows], self._targets[rows]
        stretch = (self._variances[:, None, None] + penalties).rsqrt()
        free = torch.zeros(*stretch.shape[:2], len(self._constant), requires_grad=True)
        bias = self._constant.repeat(len(penalties), 1).requires_grad_()
        optimizer = torch.optim.LBFGS(
            [free, bias], max_iter=_ITERATIONS, history_size=10, line_search_fn="strong_wolfe"
        )

        def objective() -> Tensor:
            optimizer.zero_grad()
            totals = self._totals(free * stretch, bias, inputs, targets)
            means = totals[:, :-1] / totals[:, -1:].clamp(min=1)
            value = means.double().sum() + (penalties * (free * stretch).square()).sum()
            value.backward()
            return value

        optimizer.step(objective)
        return (free * stretch).detach(), bias.detach()

    def totals(self, fitted: tuple[Tensor, Tensor], rows: Tensor) -> Tensor:
        """m×P loss sums, with the label counts as a last column."""
        return self._totals(*fitted, self._inputs[rows], self._targets[rows])

    def _totals(self, weight: Tensor, bias: Tensor, inputs: Tensor, targets: Tensor) -> Tensor:
        return self._matrix.per_example(torch.einsum("ni,ipo->npo", inputs, weight) + bias, targets).totals()
