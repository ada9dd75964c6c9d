"""Lets validation data choose how much each of the K models counts in a task's answer.

Every model predicts every task, so a weighted mean of their outputs is an answer too. Its loss does not follow from
the loss matrix. So each candidate is scored as a further column of the validation losses, after those of the K models.
"""

import torch
from torch import Tensor, nn

from mtg.training.method import Method

ONE = "one"  # the name of the choice in which a task's own model answers alone
# By name, how much of a blend is the soft assignment. The rest is the plain mean of all models.
SPECIALISATION = {"soft": 1.0, "half": 0.5, "mean": 0.0}
_LEAST_WEIGHT = 0.02  # a model that weighs less is not worth running


class Blends(nn.Module):
    """Holds the candidate blends of the latest validation, their losses, and which of them it chose.

    Attributes:
        weights: For each candidate, the m×K weights of the models in each task's answer.
        val_losses: Each task's validation loss under each candidate.
        chosen: The candidate's position, or −1 if each task's own model answers alone.
    """

    weights: Tensor
    val_losses: Tensor
    chosen: Tensor

    def __init__(self, tasks: int, models: int) -> None:
        super().__init__()
        self.register_buffer("weights", torch.zeros(len(SPECIALISATION), tasks, models))
        self.register_buffer("val_losses", torch.full((tasks, len(SPECIALISATION)), torch.nan))
        self.register_buffer("chosen", torch.tensor(-1))

    @property
    def chosen_name(self) -> str:
        """It is a key of `SPECIALISATION`, or `ONE`."""
        return ONE if self.chosen < 0 else list(SPECIALISATION)[int(self.chosen)]


def candidate_weights(shares: Tensor) -> Tensor:
    """Give each candidate's m×K weights, from the method's soft assignment. Each row adds up to 1."""
    candidates = []
    for specialisation in SPECIALISATION.values():
        weights = specialisation * shares + (1 - specialisation) / shares.shape[1]
        weights = weights.where(weights >= _LEAST_WEIGHT * weights.amax(dim=1, keepdim=True), 0.0)
        candidates.append(weights / weights.sum(dim=1, keepdim=True))
    return torch.stack(candidates)


def choose_columns(method: Method, model_losses: Tensor, losses: Tensor) -> Tensor:
    """Choose the column of the validation `losses` that answers each task.

    `model_losses` are those of the K models, by which the method places the tasks. If `losses` has further columns,
    they are of blends. One choice then holds for all tasks, since a choice for each would follow the noise.
    """
    model_count = model_losses.shape[1]
    if losses.shape[1] == model_count:
        return method.assign(model_losses)
    own = method._groups(model_losses)
    options = torch.stack(
        [own, *(torch.full_like(own, blend) for blend in range(model_count, losses.shape[1]))]
    )
    values = torch.stack([method.watched(losses.gather(1, option[:, None])[:, 0]) for option in options])
    return options[values.nan_to_num(torch.inf).argmin()]  # of equals the first, which is the cheapest
