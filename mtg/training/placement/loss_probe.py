"""The probe for a user's own module, which has only the gradients of its losses to go by."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Trainer
from torch import Tensor, nn

from mtg.data.batch import UsersBatch
from mtg.models import ModelSet
from mtg.models.activations import Activation, gradients_at, gradients_by_example, recording, unit_length
from mtg.models.module_set import Traits
from mtg.training.distributed import summed
from mtg.training.placement.affinity import evaluating
from mtg.training.placement.probe import Probe, Sampling

_MOST_BATCHES = 24
_MOST_VALUES = 512


class LossProbe(Probe):
    """Compares the tasks by the gradients of their losses at the module's first shared layers.

    Where tasks share examples, it takes the squared cosine of their gradients on each, as for mtg's own models.
    Where they do not, it compares the directions in which each task's gradients lie.

    There is no constant baseline to say whether a task is learned. So every task counts, and the probe looks again.
    """

    def _sampling(self, trainer: Trainer, models: Any) -> Sampling:
        """Each batch costs a backward pass for each task that it has. If it has few of them, more batches measure."""
        fewest = super()._sampling(trainer, models)
        if self._early_look_end is not None:
            return fewest
        affordable = int(trainer.estimated_stepping_batches / (8 * len(models.tasks)))
        batches = min(max(affordable, fewest.batches), _MOST_BATCHES)
        return Sampling(round(batches / models.traits.labelled_share), spacing=1)

    def _steps_against_baseline(self, trainer: Trainer, models: ModelSet) -> int:
        return 0

    def _affinity(self, models: Any, model: int, inputs: UsersBatch) -> Tensor:
        names = [task.name for task in models.tasks]
        traits = models.traits
        # Directions can be compared over batches only within one model.
        model = model if traits.shares_rows else 0
        module = models.backbones[model]
        with evaluating(models):
            with recording(module, traits.probe_layers) as activations:
                losses = models.losses_of(model, inputs)
            if traits.shares_rows:
                return summed(_squared_cosines(activations, losses, names, inputs.size))
            first = [activation for activation in activations if activation.layer == traits.probe_layers[0]]
            return summed(_second_moments(first, losses, names, _as_rows(module, traits)))

    def _conclude(self, trainer: Trainer, models: Any) -> None:
        sums = self._sums["affinity"].double()
        affinity = _mean_cosines(sums) if models.traits.shares_rows else _alignment(sums)
        self._found(affinity, np.ones(len(models.tasks), bool))


def _squared_cosines(
    activations: list[Activation], losses: dict[str, Tensor], tasks: list[str], examples: int
) -> Tensor:
    """Give two m×m matrices: the sums of the squared cosines, and the numbers of examples in those sums."""
    directions = unit_length(gradients_by_example(activations, losses, tasks, examples))
    has_label = directions.any(dim=2).float()
    cosines = directions @ directions.transpose(1, 2)
    return torch.stack([cosines.square().sum(dim=0), has_label.T @ has_label])


def _mean_cosines(sums: Tensor) -> Tensor:
    """Two tasks that never met are as close as the average pair."""
    totals, counts = sums
    means = totals / counts
    pairs = means.clone().fill_diagonal_(torch.nan)
    return means.where(counts > 0, pairs.nanmean().nan_to_num())


def _as_rows(module: nn.Module, traits: Traits) -> Callable[[Tensor], Tensor]:
    """Choose the vectors that are compared: all of an example's values if they are few, or else each position's."""
    width = traits.probe_values
    if width <= _MOST_VALUES:  # padded or cut, since their number may vary
        return lambda values: nn.functional.pad(values.flatten(1), (0, int(width) - values[0].numel()))
    axis = 1 if isinstance(module.get_submodule(traits.probe_layers[0]), nn.modules.conv._ConvNd) else -1
    return lambda values: values.movedim(axis, -1).flatten(0, -2)


def _second_moments(
    activations: list[Activation],
    losses: dict[str, Tensor],
    tasks: list[str],
    as_rows: Callable[[Tensor], Tensor],
) -> Tensor:
    """Give each task's sum of outer products of its gradients' directions, in the shape (m, width, width)."""
    width = as_rows(activations[0].values).shape[1]
    moments = activations[0].values.new_zeros(len(tasks), width, width, dtype=torch.float32)
    for index, task in enumerate(tasks):
        for gradient in gradients_at(activations, losses.get(task)):
            if gradient is not None:
                directions = unit_length(as_rows(gradient).float().nan_to_num(0.0, 0.0, 0.0))
                moments[index] += directions.T @ directions
    return moments


def _alignment(moments: Tensor) -> Tensor:
    directions = unit_length(moments.flatten(1))
    return directions @ directions.T
