"""The kind of task that a user's own module scores."""

from torch import Tensor

from mtg.tasks.task import TaskKind


class OwnLoss(TaskKind):
    """Marks a task of which mtg sees only the loss, which may have any scale and sign.

    Its `options` hold the `weight` of that loss in training, and the `least_level` against which differences in the
    weighted loss are judged when the loss itself is near 0. `val_examples` counts the validation examples that have it.
    """

    title = "Your module's tasks"
    _undeclared_metrics_rise = None

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        raise NotImplementedError("The user's module computes this loss.")
