"""The K models learn from each other's class probabilities, as well as from the labels."""

from torch import Tensor
from torch.nn import functional


def imitation_loss(kind: str, outputs: Tensor, teachers: Tensor) -> Tensor:
    """Each model's cross-entropy with the models' own predictions as labels, of shape (batch, K, tasks).

    Only its gradient means anything: Σ_j teachers[i, j] · (p_k − p_j).

    Args:
        kind: The kind of all these tasks, binary or multiclass.
        outputs: Shape (batch, K, tasks, outputs of a task).
        teachers: Shape (tasks, K): how much each model's prediction counts, where the label counts 1.
    """
    weights = teachers.T[:, :, None].to(outputs.dtype)

    def blend(predictions: Tensor) -> Tensor:
        return (weights * predictions.detach()).sum(dim=1, keepdim=True)

    if kind == "multiclass":
        terms = -blend(outputs.softmax(dim=3)) * outputs.log_softmax(dim=3)
    else:
        terms = weights.sum(dim=0) * functional.softplus(outputs) - blend(outputs.sigmoid()) * outputs
    return terms.sum(dim=3)
