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
    """Minimises max_i λ_i (min_k L[i,k] − z_i), so each step trains only the worst task, on its best model.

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
        self._preference_by_name = preference or {}
        self._ideal_by_name = ideal or {}
        check_positive("Every preference", list(self._preference_by_name.values()))

    def setup(self, tasks: Sequence[Task], models: int) -> None:
        super().setup(tasks, models)
        self._register_per_task("preference", self._preference_by_name, default=1.0)
        self._register_per_task("ideal", self._ideal_by_name, default=0.0)

    def _register_per_task(self, name: str, given: dict[str, float], default: float) -> None:
        """Register the buffer `name`, with each task's value from `given`, or else `default`."""
        unknown_tasks = list(given.keys() - set(self.task_names))
        if unknown_tasks:
            raise unknown(f"task in the {name}:", unknown_tasks[0], self.task_names)
        values = [float(given.get(task, default)) for task in self.task_names]
        self.register_buffer(name, torch.tensor(values))

    def weighted(self, losses: Tensor, weights: Tensor) -> Tensor:
        """Weigh each task's distance from its ideal loss, rather than the loss itself."""
        ideal = self.ideal[:, None]
        return super().weighted(losses - ideal, weights) + ideal

    def objective(self, losses: Tensor, labelled: Tensor) -> Tensor:
        return tch_set(losses, self.preference, self.ideal, labelled=labelled)
