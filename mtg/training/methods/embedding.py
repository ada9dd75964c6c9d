"""One model that is told each example's task."""

from mtg.data import TaskDataModule
from mtg.errors import InputError
from mtg.layouts import layout_for
from mtg.models.networks import Networks
from mtg.training.method import Cost
from mtg.training.methods.mtl import Mtl


class Embedding(Mtl):
    """Naive MTL, with a learned vector for each task that scales and shifts the backbone's layers.

    It is for tasks with their own examples, and costs about what one model does.

    Example:
        mtg.fit("table", method="embedding", data={"path": "sales.csv", "targets": "sold", "task_column": "store"})
    """

    role = "variant"
    _needs = "the task of each example"

    def __init__(self, size: int = 256, layers: int | None = None) -> None:
        """
        Args:
            size: The length of a task's vector.
            layers: How many linear or convolutional layers it changes, from the first. None is all.
        """
        super().__init__()
        for name, value in (("size", size), ("layers", layers)):
            if value is not None and value < 1:
                raise InputError(f"method_args.{name} must be at least 1, found {value}.")
        self.size = size
        self.layers = layers

    @classmethod
    def _suits(cls, data: TaskDataModule) -> bool:
        return not layout_for(data.tasks).shares_examples

    def networks(self, given: Networks, groups: int, cost: Cost, maps: bool) -> Networks:
        backbone, stem, frozen = given.frozen_apart()
        arguments = {"backbone": backbone, "stem": stem, "size": self.size, "layers": self.layers}
        return Networks(
            {"class_path": "mtg.models.task_embedding.TaskEmbedding", "init_args": arguments}, frozen
        )
