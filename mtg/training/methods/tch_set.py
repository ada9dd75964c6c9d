"""The Tchebycheff set scalarization: Lin et al., ICLR 2025, arXiv:2405.19650."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mtg.errors import unknown
from mtg.scalarization import tch_set
from mtg.scalarization.arguments import check_positive
from mtg.tasks.task import Task
from mtg.training.method import Method


class TchSet(Method):
    """max_i λ_i (min_k L[i,k] − z_i): each step trains only the worst task, on its best model.

    Example:
        mtg.fit(method="tch-set", method_args={"preference": {"red_even": 2}})
    """

    preference: Tensor
    ideal: Tensor

    def __init__(
        self, preference: dict[str, float] | None = None, ideal: dict[str, float] | None = None
    ) -> None:
        """
        Args:
            preference: λ by task name; 1 for a task that is left out.
            ideal: z, the ideal loss, by task name; 0 for a task that is left out.
        """
        super().__init__()
        check_positive("Every preference", list((preference or {}).values()))
        self._by_name = {"preference": (preference or {}, 1.0), "ideal": (ideal or {}, 0.0)}

    def setup(self, tasks: Sequence[Task], models: int) -> None:
        super().setup(tasks, models)
        for name, (given, default) in self._by_name.items():
            for task in given.keys() - set(self.task_names):
                raise unknown(f"task in the {name}:", task, self.task_names)
            self.register_buffer(
                name, torch.tensor([float(given.get(task, default)) for task in self.task_names])
            )

    def weighted(self, losses: Tensor, weights: Tensor) -> Tensor:
        return super().weighted(losses - self.ideal[:, None], weights) + self.ideal[:, None]

    def objective(self, losses: Tensor, labelled: Tensor) -> Tensor:
        return tch_set(losses, self.preference, self.ideal, labelled=labelled)
