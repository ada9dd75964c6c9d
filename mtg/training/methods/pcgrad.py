"""Projecting conflicting gradients: Yu et al., NeurIPS 2020, arXiv:2001.06782."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from mtg.errors import InputError
from mtg.tasks.task import Task
from mtg.training.distributed import summed, world_size
from mtg.training.methods.mtl import Mtl
from mtg.training.module import GroupingModule

_MOST_GRADIENT_VALUES = 2**30  # 4 GiB, and as much again while the processes add them up


class Pcgrad(Mtl):
    """Trains one model, and removes from each task's gradient its part along any other that it conflicts with.

    What is left is a weighted sum of the tasks' gradients, so the objective is that sum of their losses.
    Finding the weights takes a backward pass for each task.

    Example:
        mtg.fit(method="pcgrad", method_args={"every": 1, "heads": True})
    """

    role = "variant"
    reads_weights = True
    weights: Tensor  # how much of each task's gradient is in the sum of the projected ones

    def __init__(self, every: int = 16, heads: bool = False) -> None:
        """
        Args:
            every: Steps for which the weights are kept. 1 is the paper's form.
            heads: Whether the gradients that it compares include the heads, as the paper's do.
        """
        super().__init__()
        if every < 1:
            raise InputError(f"method_args.every must be at least 1, found {every}.")
        self.every = every
        self.heads = heads

    def setup(self, tasks: Sequence[Task], models: int) -> None:
        super().setup(tasks, models)
        self.register_buffer("weights", torch.ones(len(tasks)))
        self.compared: list[Tensor] = []  # the parameters, in the steps that find new weights
        self.step = 0

    def callbacks(self) -> list[Callback]:
        return [_ParameterFeed(self)]

    def objective(self, losses: Tensor, labelled: Tensor) -> Tensor:
        if self.compared:
            self._update_weights(losses[:, 0] * labelled)
        return super().objective(losses * self.weights.clone()[:, None], labelled)

    def _update_weights(self, task_losses: Tensor) -> None:
        """Find the weights again, from the gradients of the m losses."""
        tasks = len(task_losses)
        jacobian = _jacobian(task_losses, self.compared)
        # The step is the seed, so that every process draws the same orders.
        generator = torch.Generator().manual_seed(self.step)
        orders = torch.rand(tasks, tasks, generator=generator).argsort().to(task_losses.device)
        with torch.autocast(task_losses.device.type, enabled=False):
            self.weights.copy_(projection_weights(jacobian @ jacobian.T, orders))


def projection_weights(gramian: Tensor, orders: Tensor) -> Tensor:
    """Return how much of each task's gradient is in the sum of PCGrad's projected gradients.

    Args:
        gramian: The m×m inner products of the tasks' gradients.
        orders: An m×m matrix whose row i is the order in which task i is projected against the tasks.
    """
    # Row i gives task i's projected gradient as a combination of the original gradients.
    coefficients = torch.eye(len(gramian), dtype=gramian.dtype, device=gramian.device)
    tasks = torch.arange(len(gramian), device=gramian.device)
    squared_norms = gramian.diagonal()
    for others in orders.T:
        conflicts = (coefficients * gramian[others]).sum(dim=1).clamp(max=0)
        can_project = (others != tasks) & (squared_norms[others] > 0)
        lengths = (conflicts / squared_norms[others]).where(can_project, 0.0)
        coefficients = coefficients.scatter_add(1, others[:, None], -lengths[:, None])
    return coefficients.sum(dim=0)


def _jacobian(losses: Tensor, parameters: Sequence[Tensor]) -> Tensor:
    """Return each task's gradient on the whole batch, as one row per task.

    Each process has the gradient of its own examples alone, so the processes' rows are averaged.
    """
    rows = []
    for loss in losses:
        gradients = torch.autograd.grad(loss, parameters, retain_graph=True, materialize_grads=True)
        rows.append(torch.cat([gradient.flatten() for gradient in gradients]))
    return summed(torch.stack(rows)) / world_size()


class _ParameterFeed(Callback):
    """Hands PCGrad the models' parameters and the number of the step, which an objective does not see."""

    def __init__(self, method: Pcgrad) -> None:
        self._method = method

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        models = cast(GroupingModule, pl_module).models
        self._parameters: list[Tensor] = [
            weight
            for name, weight in models.named_parameters()
            if weight.requires_grad and (self._method.heads or not name.startswith("heads."))
        ]
        size = sum(weight.numel() for weight in self._parameters)
        if size * len(models.tasks) > _MOST_GRADIENT_VALUES:
            raise InputError(
                f"pcgrad holds a gradient for each task, and {len(models.tasks):,} tasks × {size:,} parameters are "
                f"over its limit of {_MOST_GRADIENT_VALUES:,}. Use famo, which holds one."
            )

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._method.step = trainer.global_step
        is_due = trainer.global_step % self._method.every == 0
        self._method.compared = self._parameters if is_due else []

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._method.compared = []
