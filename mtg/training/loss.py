"""From the loss of one prediction to the m×K loss matrix."""

from torch import Tensor

from mtg.data.batch import Targets, map_tensors, size_of, tensors_of
from mtg.devices import full_precision
from mtg.layouts import Layout
from mtg.layouts.losses import ExampleLosses
from mtg.layouts.served import Outputs
from mtg.tasks import Binary, Multiclass, Regression, Task
from mtg.training.distributed import summed_with_gradient


class Loss:
    """Gives each kind's own loss: cross-entropy or squared error. For another, override a method; none reduces.

    >>> import torch
    >>> class Absolute(Loss):
    ...     def regression(self, predictions, targets):
    ...         return (predictions - targets).abs()
    >>> Absolute().of(Task("size", "regression"), torch.zeros(2, 1), torch.tensor([1.0, -3.0]))
    tensor([1., 3.])
    """

    def __init__(self, class_weights: bool = False) -> None:
        """
        Args:
            class_weights: Weigh examples so that each class of a task counts equally.
        """
        self.class_weights = class_weights

    def binary(self, logits: Tensor, targets: Tensor) -> Tensor:
        """Both have the same shape, and so does the result."""
        return Binary().loss(logits[..., None], targets)

    def multiclass(self, logits: Tensor, targets: Tensor) -> Tensor:
        """`logits` has the shape (n, classes), and `targets` and the result have the shape (n,)."""
        return Multiclass().loss(logits, targets)

    def regression(self, predictions: Tensor, targets: Tensor) -> Tensor:
        """Both are standardised and have the same shape, and so does the result."""
        return Regression().loss(predictions[..., None], targets)

    def log_regression(self, predictions: Tensor, targets: Tensor) -> Tensor:
        """Both are standardised logarithms. By default, they have the loss of `regression`."""
        return self.regression(predictions, targets)

    def of(self, task: Task, outputs: Tensor, targets: Tensor) -> Tensor:
        """Give the loss of outputs of shape (..., width), by a method named after the kind, or the kind's own."""
        method = getattr(self, task.kind, None)
        if method is None:
            return task.handler.loss(outputs, targets)
        if outputs.shape[-1] == 1:
            return method(outputs.squeeze(-1), targets)
        return method(outputs.flatten(0, -2), targets.flatten().long()).view(targets.shape)


class LossMatrix:
    """Computes L[i, k], the mean loss of task i under model k over the labels of all devices.

    In training, each of a model's `members` answers alone, and the model's loss is the mean of theirs.
    """

    def __init__(self, layout: Layout, loss: Loss, members: int = 1) -> None:
        self._members = members
        self._layout = layout
        self._loss = loss

    def __call__(
        self, outputs: Outputs, targets: Targets, teachers: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Give the matrix, and the mask of the tasks that have a label in the batch. It takes one all-reduce.

        `teachers`, m×K, adds the pull of the models' class probabilities to the gradient. No value changes.
        """
        totals = summed_with_gradient(self.per_example(outputs, targets, teachers).totals())
        counts = totals[:, -1].detach()
        return self._layout.loss_matrix(totals[:, :-1], counts), counts > 0

    def per_example(
        self, outputs: Outputs, targets: Targets, teachers: Tensor | None = None
    ) -> ExampleLosses:
        """Give the losses of this device's examples, before they are summed."""
        if self._members > 1 and len(outputs) > size_of(targets):
            targets = map_tensors(lambda labels: labels.repeat_interleave(self._members, dim=0), targets)
        with full_precision(tensors_of(targets)[0]):
            return self._layout.losses(self._loss, outputs, targets, teachers)
