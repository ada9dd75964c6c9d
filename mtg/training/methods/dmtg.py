"""Differentiable multi-task grouping: Gao et al., ICML 2024, arXiv:2407.05082."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mtg.models import ModelSet
from mtg.scalarization.arguments import check_positive
from mtg.tasks.task import Task
from mtg.training.method import Method, Search
from mtg.training.methods.mtl import Mtl


class Dmtg(Method):
    """Learns a score for each pair of task and model, together with the models' weights.

    It minimises Σ_ik z[i,k] L[i,k], where z is a Gumbel-softmax sample of the scores. The K models start as copies
    of a trained naive MTL model. A task is served by the model with its highest score.

    Example:
        mtg.fit(method="dmtg", method_args={"temperature": 1})
    """

    awaits_search = True

    def __init__(self, temperature: float = 2.5) -> None:
        """
        Args:
            temperature: The temperature of the Gumbel softmax.
        """
        super().__init__()
        check_positive("method_args.temperature", temperature)
        self.temperature = temperature

    def setup(self, tasks: Sequence[Task], models: int) -> None:
        super().setup(tasks, models)
        self.scores = nn.Parameter(torch.full((len(tasks), models), 1 / models))

    def search(self, search: Search, models: ModelSet) -> None:
        """Train one model on all tasks, and copy its weights into each of the K models."""
        trained = search.train("mtl", Mtl(), 1).models
        models.stem.load_state_dict(trained.stem.state_dict())
        for backbone, head in zip(models.backbones, models.heads, strict=True):
            backbone.load_state_dict(trained.backbones[0].state_dict())
            head.load_state_dict(trained.heads[0].state_dict())
        self.awaits_search = False

    def objective(self, losses: Tensor, labelled: Tensor) -> Tensor:
        sample = nn.functional.gumbel_softmax(self.scores, tau=self.temperature)
        return (sample * losses * labelled[:, None]).sum() / labelled.sum().clamp(min=1)

    def shares(self) -> Tensor:
        return self.scores.detach().softmax(dim=1)

    def assign(self, val_losses: Tensor) -> Tensor:
        return self.scores.argmax(dim=1)
