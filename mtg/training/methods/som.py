"""Sum of minimum: Ding et al. 2024."""

from torch import Tensor

from mtg.scalarization import sum_of_min
from mtg.training.method import Method


class Som(Method):
    """Minimises mean_i min_k L[i,k], so each task trains the model that is best for it on the batch.

    Example:
        mtg.fit(method="som")
    """

    def objective(self, losses: Tensor, labelled: Tensor) -> Tensor:
        return sum_of_min(losses, labelled=labelled)
