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
    """One model. Each task's gradient loses its part along any other task's that it conflicts with.

    What is left is a weighted sum of the tasks' gradients, so the objective is that sum of their losses.
    Finding the weights takes a backward pass for each task.

    Example:
        mtg.fit(method="pcgrad", method_args={"every": 1, "heads": True})
    """

    role = "variant"
    reads_weights = True
    weights: Tensor

    def __init__(self, every: int = 16, heads: bool = False) -> None:
        """
        Args:
            every: Steps for which the weights are kept. 1 is the paper's form.
            heads: Whether the gradients that it compares include the heads, as the paper's do.
        """
        super().__init__()
        if every < 1:
            raise InputError(f"method_args.every must be at least 1, found {every}.")
        self.every, self.heads = every, heads

    def setup(self, tasks: Sequence[Task], models: int) -> None:
        super().setup(tasks, models)
        self.register_buffer("weights", torch.ones(len(tasks)))
        self.compared: list[Tensor] = []  # the parameters, in the steps that find new weights
        self.step = 0

    def callbacks(self) -> list[Callback]:
        return [_Parameters(self)]

    def objective(self, losses: Tensor, labelled: Tensor) -> Tensor:
        if self.compared:
            jacobian = _jacobian(losses[:, 0] * labelled, self.compared)
            # By the step, so that every process draws the same orders.
            draws = torch.rand(len(losses), len(losses), generator=torch.Generator().manual_seed(self.step))
            with torch.autocast(losses.device.type, enabled=False):
                self.weights.copy_(
                    projection_weights(jacobian @ jacobian.T, draws.argsort().to(losses.device))
                )
        return super().objective(losses * self.weights.clone()[:, None], labelled)


def projection_weights(gramian: Tensor, orders: Tensor) -> Tensor:
    """How much of each task's gradient is in the sum of the projected ones. Row i of `orders` is task i's order."""
    parts = torch.eye(len(gramian), dtype=gramian.dtype, device=gramian.device)
    tasks, squared_norms = torch.arange(len(gramian), device=gramian.device), gramian.diagonal()
    for others in orders.T:
        conflicts = (parts * gramian[others]).sum(dim=1).clamp(max=0)
        lengths = (conflicts / squared_norms[others]).where(
            (others != tasks) & (squared_norms[others] > 0), 0.0
        )
        parts = parts.scatter_add(1, others[:, None], -lengths[:, None])
    return parts.sum(dim=0)


def _jacobian(losses: Tensor, parameters: Sequence[Tensor]) -> Tensor:
    """One row per task, of the whole batch: each process has the gradient of its own examples alone."""
    rows = []
    for loss in losses:
        gradients = torch.autograd.grad(loss, parameters, retain_graph=True, materialize_grads=True)
        rows.append(torch.cat([gradient.flatten() for gradient in gradients]))
    return summed(torch.stack(rows)) / world_size()


class _Parameters(Callback):
    """Hands the method the parameters and the step, which an objective does not see."""

    def __init__(self, method: Pcgrad) -> None:
        self._method = method

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        models = cast(GroupingModule, pl_module).models
        self._parameters: list[Tensor] = [
            weight
            for name, weight in models.named_parameters()
            if weight.requires_grad and (self._method.heads or not name.startswith("heads."))
        ]
        if (size := sum(weight.numel() for weight in self._parameters)) * len(
            models.tasks
        ) > _MOST_GRADIENT_VALUES:
            raise InputError(
                f"pcgrad holds a gradient for each task, and {len(models.tasks):,} tasks × {size:,} parameters are "
                f"over its limit of {_MOST_GRADIENT_VALUES:,}. Use famo, which holds one."
            )

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._method.step = trainer.global_step
        self._method.compared = [] if trainer.global_step % self._method.every else self._parameters

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._method.compared = []
