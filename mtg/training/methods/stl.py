"""Single-task learning."""

from collections.abc import Sequence

from mtg.grouping import Grouping
from mtg.tasks.task import Task
from mtg.training.methods.fixed import FixedInAdvance


class Stl(FixedInAdvance):
    """A model for each task.

    Example:
        mtg.fit(method="stl")
    """

    role = "single-task"

    def model_count(self, tasks: int, groups: int) -> int:
        return tasks

    def setup(self, tasks: Sequence[Task], models: int) -> None:
        super().setup(tasks, models)
        self.fix(Grouping([[name] for name in self.task_names]))
