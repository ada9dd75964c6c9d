"""Fits the linear path: for each task a linear model under its own loss, with a cross-validated penalty."""

import math
from typing import Any

import torch
from torch import Tensor

from mtg.data import TaskDataModule
from mtg.data.batch import are_rows_of_numbers
from mtg.layouts import Layout, layout_for
from mtg.models.linear_path import LinearPath
from mtg.training.loss import Loss, LossMatrix

MOST_INPUTS = 4096  # it decomposes their covariance
_PENALTIES = torch.tensor([1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 30.0])
_FOLDS = 5
_ENOUGH_HELD_OUT = 1000
_FEWEST_ROWS = 2000
_MOST_ROWS = 20_000
_MOST_OUTPUTS = 2**19
_ITERATIONS = 25
_SMALLEST_SCALE = 0.003


def suits_linear_path(data: TaskDataModule) -> bool:
    """Say whether the inputs are rows of a few numbers, on each of which every task has one label."""
    inputs = data.sample_inputs()
    layout = layout_for(data.tasks)
    if not layout.shares_examples or layout.reads_maps:
        return False
    return are_rows_of_numbers(inputs) and inputs.shape[1] <= MOST_INPUTS


def fit_linear_path(data: TaskDataModule, loss: Loss) -> LinearPath:
    """Fit the linear models on training rows alone, so that the validation data stays a fair judge of them."""
    tasks = data.tasks
    layout = layout_for(tasks)
    constant = layout.constant_outputs()
    inputs, targets = data.sample_batch(min(max(_MOST_OUTPUTS // len(constant), _FEWEST_ROWS), _MOST_ROWS))
    problem = _RidgeProblem(inputs.float(), targets, layout, loss)

    fold_of_row = torch.arange(len(targets)) % _FOLDS
    fold_count = min(_FOLDS, math.ceil(_ENOUGH_HELD_OUT * _FOLDS / len(targets)))
    by_fold = []
    for fold in range(fold_count):
        fitted = problem.fit(fold_of_row != fold, _PENALTIES[:, None])
        by_fold.append(problem.totals(fitted, fold_of_row == fold))
    held_out = torch.stack(by_fold).sum(dim=0)
    best_losses, best_penalties = held_out[:, :-1].nan_to_num(torch.inf).min(dim=1)

    constant_losses = held_out[:, -2]  # the last penalty leaves a constant
    residual_scale = (best_losses / constant_losses).sqrt().nan_to_num(1.0).clamp(_SMALLEST_SCALE, 1)
    residual_scale = residual_scale.where(torch.tensor([task.handler.relative_loss for task in tasks]), 1.0)

    widths = torch.tensor(layout.widths)
    all_rows = torch.ones(len(targets), dtype=torch.bool)
    weight, bias = problem.fit(all_rows, _PENALTIES[best_penalties].repeat_interleave(widths)[None])
    path = LinearPath(inputs.shape[1], len(constant))
    path.weight.copy_((problem.axes @ weight[:, 0]).T)
    path.scale.copy_(residual_scale.repeat_interleave(widths))
    path.bias.copy_(bias[0] - path.weight @ problem.mean - path.scale * constant)
    return path


class _RidgeProblem:
    """Fits on the inputs' principal axes, scaled so that L-BFGS needs few steps however collinear they are."""

    def __init__(self, inputs: Tensor, targets: Any, layout: Layout, loss: Loss) -> None:
        self.mean = inputs.mean(dim=0)
        centred = (inputs - self.mean).double()
        variances, axes = torch.linalg.eigh(centred.T @ centred / len(inputs))
        self.axes = axes.float()
        self._variances = variances.float().clamp(min=0)
        self._inputs = (centred @ axes).float()
        self._targets = targets
        self._constant = layout.constant_outputs()
        self._matrix = LossMatrix(layout, loss)

    @torch.enable_grad()
    def fit(self, rows: Tensor, penalties: Tensor) -> tuple[Tensor, Tensor]:
        """Give weights (inputs, P, outputs) and biases (P, outputs), for penalties of shape (P, outputs or 1)."""
        inputs = self._inputs[rows]
        targets = self._targets[rows]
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
        """Give the m×P loss sums on these rows, with the label counts as a last column."""
        return self._totals(*fitted, self._inputs[rows], self._targets[rows])

    def _totals(self, weight: Tensor, bias: Tensor, inputs: Tensor, targets: Tensor) -> Tensor:
        return self._matrix.per_example(torch.einsum("ni,ipo->npo", inputs, weight) + bias, targets).totals()
