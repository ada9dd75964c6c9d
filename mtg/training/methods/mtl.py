"""Naive multi-task learning."""

from mtg.training.methods.fixed import FixedInAdvance


class Mtl(FixedInAdvance):
    """Trains one model for all tasks, on their mean loss.

    Example:
        mtg.fit(method="mtl")
    """

    role = "one-model"

    def model_count(self, tasks: int, groups: int) -> int:
        return 1
