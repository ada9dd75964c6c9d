"""Single-task learning."""

from collections.abc import Sequence

from torch import nn

from mtg.classes import build
from mtg.grouping import Grouping
from mtg.models.networks import Networks, without_pretraining
from mtg.tasks.task import Task
from mtg.training.method import Cost
from mtg.training.methods.fixed import FixedInAdvance


class Stl(FixedInAdvance):
    """Trains a model for each task. Each gets its own copy of a trunk or a stem, unless that is frozen.

    Example:
        mtg.fit(method="stl")
    """

    role = "single-task"

    def model_count(self, tasks: int, groups: int) -> int:
        return tasks

    def networks(self, given: Networks, groups: int, cost: Cost, maps: bool) -> Networks:
        """Fold a trainable stem or trunk into the backbone, so that the tasks share nothing that learns."""
        if given.is_own_module:
            return given._replace(trunk=None)
        backbone, stem, *_ = given.split()
        if not stem:
            return given
        shared = build(without_pretraining(stem), nn.Module)
        if not any(weight.requires_grad for weight in shared.parameters()):
            return given
        arguments = {"backbones": [backbone], "stems": [stem], "maps": maps}
        return Networks({"class_path": "mtg.models.ensemble.SideBySide", "init_args": arguments})

    def setup(self, tasks: Sequence[Task], models: int) -> None:
        super().setup(tasks, models)
        self.fix(Grouping([[name] for name in self.task_names]))
