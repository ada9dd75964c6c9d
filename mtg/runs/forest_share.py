"""After training, lets validation data choose how much a forest counts beside the networks.

Trees and networks err in different ways, and on some tables trees are simply better. So their weighted mean is
seldom worse than either.
"""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtg.data.batch import Batch
from mtg.layouts.losses import ExampleLosses
from mtg.models.trees import ForestPath
from mtg.runs.results import block_totals
from mtg.runs.training import Training
from mtg.training.held_out import FOLDS, HeldOut
from mtg.training.module import GroupingModule

_SHARES = (0.0, 0.25, 0.5, 0.75)
_TREE_COUNTS = (16, 100)  # a small forest already shows where trees are of no use
_LEAST_GAIN = 0.003  # of the networks' loss. A smaller one is not worth the forest's size


class ForestShare(NamedTuple):
    """Holds what results.json says of the choice, the run's held-out losses under it, and the time that it took."""

    summary: dict[str, Any] | None
    held_out: HeldOut | None
    seconds: float


def add_forest(training: Training, module: GroupingModule, held_out: HeldOut | None) -> ForestShare:
    """Give the trained models a forest, if the run may have one and validation data favours it."""
    if not (training.may_add_forest and module.method._is_a_network):
        return ForestShare(None, held_out, 0.0)
    started = time.perf_counter()
    forest = ForestPath(sum(module.models.layout.widths))
    batches = held_out.batches if held_out else None  # those that training validated on
    for count in _TREE_COUNTS:
        forest.trees.load_state_dict(training.forest_fit(count))
        totals = _totals_by_share(module, forest, training, batches)
        if totals is None:
            return ForestShare(None, held_out, 0.0)
        val_losses = _val_losses(module, totals)
        chosen = _choose(val_losses, least_gain=_LEAST_GAIN if count == _TREE_COUNTS[-1] else 0.0)
        if chosen == 0:
            break
    if chosen:
        give_forest(training, module, _SHARES[chosen])
    summary = {"share": _SHARES[chosen], "val_losses": dict(zip(map(str, _SHARES), val_losses, strict=True))}
    assert totals is not None
    held_out = held_out and _held_out_with_forest(module, totals, held_out)
    return ForestShare(summary, held_out, time.perf_counter() - started)


def give_forest(training: Training, module: GroupingModule, share: float) -> None:
    """Give the trained models a forest with a share that is already chosen."""
    forest = ForestPath(sum(module.models.layout.widths))
    forest.trees.load_state_dict(training.forest_fit(_TREE_COUNTS[-1]))
    forest.share.fill_(share)
    module.models.forest = forest.to(module.device)


def _totals_by_share(
    module: GroupingModule, forest: ForestPath, training: Training, batches: int | None
) -> Tensor | None:
    """Give the validation losses of the served answers by block, with a column for each share."""
    device = training.processes.device
    module.to(device).eval()
    forest.to(device)
    shares = torch.tensor(_SHARES, device=device)[:, None]

    def losses_of(batch: Batch) -> ExampleLosses:
        of_networks = module._served_outputs(batch.inputs)
        of_forest = forest.trees(batch.inputs, None)[:, None]
        return module.loss_matrix.per_example(of_networks + shares * (of_forest - of_networks), batch.targets)

    return block_totals(losses_of, len(_SHARES), training.data, device, batches)


def _val_losses(module: GroupingModule, totals: Tensor) -> list[float]:
    """Give the loss that the run watches under each share, from these blocks."""
    sums = totals.sum(dim=0)
    means = (sums[:, :-1] / sums[:, -1:]).float().to(module.device)
    return [float(module.method.watched(by_task)) for by_task in means.T]


def _choose(val_losses: Sequence[float], least_gain: float) -> int:
    best = min(range(len(val_losses)), key=val_losses.__getitem__)
    return best if val_losses[0] - val_losses[best] > least_gain * abs(val_losses[0]) else 0


def _held_out_with_forest(module: GroupingModule, totals: Tensor, of_networks: HeldOut) -> HeldOut:
    """Score each fold under the share that the others choose, and add the networks' part of their own optimism.

    `HeldOut.of_ensemble` says why optimisms add up like that.
    """
    optimism = of_networks.losses - of_networks.in_sample
    losses = torch.empty_like(optimism)
    for fold in range(FOLDS):
        is_own = torch.arange(len(totals)) % FOLDS == fold
        chosen = _choose(_val_losses(module, totals[~is_own]), _LEAST_GAIN)
        losses[is_own] = totals[is_own, :, chosen].float() + (1 - _SHARES[chosen]) * optimism[is_own]
    return HeldOut(losses, of_networks.labels, of_networks.in_sample)
