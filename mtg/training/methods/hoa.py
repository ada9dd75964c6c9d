"""Higher-order approximation: Standley et al., ICML 2020."""

from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import Tensor

from mtg.models import ModelSet
from mtg.training.method import Method, Search
from mtg.training.methods.fixed import Selected


class Hoa(Selected):
    """Trains every task alone and every pair, and predicts a larger group from its pairs' validation losses.

    Example:
        mtg.fit(method="hoa", method_args={"search_seed": 0})
    """

    def __init__(self, search_seed: int | None = None) -> None:
        """
        Args:
            search_seed: Seeds the pairs in place of the run's seed, so that one search serves a whole study.
        """
        super().__init__()
        self.search_seed = search_seed

    def search(self, search: Search, models: ModelSet) -> None:
        """Train every task alone and every pair, and select the groups by their validation losses."""
        tasks = len(self.task_names)
        affinity = np.empty((tasks, tasks))
        for a, b in combinations_with_replacement(range(tasks), 2):
            trained = search.train(f"hoa-{a}-{b}", _Pair(a, b), 1, self.search_seed)
            losses = trained.val_losses[:, 0]
            affinity[a, b] = -float(losses[a])
            affinity[b, a] = -float(losses[b])
        self.select(affinity, "hoa")


class _Pair(Method):
    """Trains one model on the mean loss of two tasks, given by index. The same index twice trains that task alone."""

    members: Tensor

    def __init__(self, *tasks: int) -> None:
        super().__init__()
        self.register_buffer("members", torch.tensor(tasks))

    def objective(self, losses: Tensor, labelled: Tensor) -> Tensor:
        return losses[self.members].mean()

    def watched(self, served_losses: Tensor) -> Tensor:
        return served_losses[self.members].mean()
