"""Validation losses that had no part in the choices which they judge.

A run picks its epoch and its serving models on the validation rows, so its loss there flatters it, and the more
so the more models it has. Here each fold of those rows is scored under the picks of the other folds. Nothing is
trained twice, and what is kept has one size however many rows and epochs there are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from mtg.data.sampling import BLOCKS
from mtg.layouts.losses import ExampleLosses
from mtg.training.distributed import gathered
from mtg.training.method import Method

FOLDS = 10


class BlockTotals:
    """One validation's loss sums by block, task and model, with the label counts as a last column."""

    def __init__(self, tasks: int, models: int, device: torch.device, blocks: Sequence[np.ndarray]) -> None:
        """`blocks` has, for each batch, the block of each row."""
        self._totals, self._blocks = torch.zeros(BLOCKS, tasks, models + 1, device=device), blocks
        self._knows_rows, self.batches = True, 0

    def update(self, losses: ExampleLosses) -> None:
        expected = self._blocks[self.batches] if self.batches < len(self._blocks) else ()
        self.batches += 1
        self._knows_rows &= len(expected) == len(losses.sums)
        if not self._knows_rows:
            return
        losses.add_to(self._totals, torch.as_tensor(expected).to(losses.sums.device, non_blocking=True))

    def compute(self) -> Tensor | None:
        """None if a loader of the user's own gave other batches than the blocks describe."""
        parts = gathered(self._totals.cpu() if self._knows_rows else None)
        return None if any(part is None for part in parts) else torch.stack(parts).double().sum(dim=0)


@dataclass
class HeldOut:
    """Each tensor has one row per block and one column per task.

    Attributes:
        losses: The loss sums under the epoch and the serving models that the other folds picked.
        labels: How many labels are in those sums.
        in_sample: The loss sums under the run's own picks.
        ranks: For each fold, how good its picks were on the other folds. Lower is better.
        batches: How many a process validates on.
    """

    losses: Tensor
    labels: Tensor
    in_sample: Tensor
    ranks: list[list[float] | None] = field(default_factory=lambda: [None] * FOLDS)
    batches: int = 0

    @classmethod
    def empty(cls, tasks: int, batches: int) -> "HeldOut":
        losses, labels, in_sample = torch.zeros(3, BLOCKS, tasks)
        return cls(losses, labels, in_sample, batches=batches)

    def consider(self, totals: Tensor, method: Method) -> None:
        """Let each fold move to this epoch if the other folds like it best so far."""
        whole, has_grouped = totals.sum(dim=0), method.has_grouped()
        shares = method.shares()
        self.losses, self.labels = (
            self.losses.clone(),
            totals[..., -1].float(),
        )  # a checkpoint may hold the old
        for fold, best in enumerate(self.ranks):
            others = (whole - totals[fold::FOLDS].sum(dim=0)).to(shares.dtype).to(shares.device)
            means = (others[:, :-1] / others[:, -1:]).where(others[:, -1:] > 0, torch.nan)
            # A task with no label in the other folds stays with the model that trained it most.
            assignment = method.assign(means.where(others[:, -1:] > 0, 1 - shares))
            rank = [float(not has_grouped), float(method.watched(means.gather(1, assignment[:, None])[:, 0]))]
            if best is None or rank < best:
                self.ranks[fold], self.losses[fold::FOLDS] = rank, served(totals[fold::FOLDS], assignment)

    @classmethod
    def of_ensemble(cls, totals: Tensor, members: Sequence["HeldOut"]) -> "HeldOut":
        """From the ensemble's own totals, less the flattery that its members' picks brought.

        Squared error and cross-entropy meet the label only in a term that is linear in the output. So the expected
        optimism of averaged outputs is the average of their optimisms (Efron 2004).
        """
        in_sample = totals[..., 0].float()
        optimism = torch.stack([member.losses - member.in_sample for member in members]).mean(dim=0)
        return cls(in_sample + optimism, totals[..., -1].float(), in_sample)


def served(totals: Tensor, assignment: Tensor) -> Tensor:
    """By block and task, the loss sum of the task's serving model."""
    return totals[:, torch.arange(len(assignment)), assignment.cpu()].float()
