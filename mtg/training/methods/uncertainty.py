"""Uncertainty weighting: Kendall, Gal and Cipolla, CVPR 2018, arXiv:1705.07115."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mtg.devices import Constant
from mtg.scalarization.arguments import check_positive
from mtg.tasks.task import Task
from mtg.training.methods.mtl import Mtl


class Uncertainty(Mtl):
    """Trains one model, and weighs each task by a learned uncertainty σ_i.

    It minimises the mean of L_i / (2σ_i²) + log σ_i. A classification has no factor 2.

    Example:
        mtg.fit(method="uncertainty", method_args={"rate": 10})
    """

    role = "variant"
    _needs = "losses that are known to stay above 0"

    def __init__(self, rate: float = 1.0) -> None:
        """
        Args:
            rate: How many times faster than the weights log σ² learns.
        """
        super().__init__()
        check_positive("method_args.rate", rate)
        self.rate = rate

    def setup(self, tasks: Sequence[Task], models: int) -> None:
        super().setup(tasks, models)
        self.scaled_log_variances = nn.Parameter(torch.zeros(len(tasks)))
        self._factors = Constant([1.0 if task.class_count else 0.5 for task in tasks])

    def weighted(self, losses: Tensor, weights: Tensor) -> Tensor:
        return losses  # its own weights take the place of relative losses

    def objective(self, losses: Tensor, labelled: Tensor) -> Tensor:
        log_variances = (self.rate * self.scaled_log_variances)[:, None]
        precisions = self._factors.like(losses)[:, None] * torch.exp(-log_variances)
        return super().objective(precisions * losses + log_variances / 2, labelled)
