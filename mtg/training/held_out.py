"""Validation losses that had no part in the choices which they judge.

A run picks its epoch and its serving models, or their blend, on the validation rows. So its loss there is
optimistic, and the more so the more models it has. Here each fold of those rows is scored under the picks of the
other folds. Nothing is trained twice, and what is kept has one size however many rows and epochs there are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from mtg.data.sampling import BLOCKS
from mtg.layouts.losses import ExampleLosses
from mtg.training.blends import choose_columns
from mtg.training.distributed import gathered
from mtg.training.method import Method

FOLDS = 10


class BlockTotals:
    """Adds up one validation's losses by block of rows, task and model, with the label counts as a last column.

    Args:
        tasks: The number of tasks, m.
        models: The number of models, K, and of any blends after them.
        device: Where the sums are kept.
        blocks: For each batch, the block of each row.
    """

    def __init__(self, tasks: int, models: int, device: torch.device, blocks: Sequence[np.ndarray]) -> None:
        self._totals = torch.zeros(BLOCKS, tasks, models + 1, device=device)
        self._blocks = blocks
        self._batches_match = True
        self.batches = 0

    def update(self, losses: ExampleLosses) -> None:
        """Add the losses of the next batch to the blocks of its rows."""
        row_blocks = self._blocks[self.batches] if self.batches < len(self._blocks) else ()
        self.batches += 1
        if len(row_blocks) != len(losses.sums):
            self._batches_match = False
        if self._batches_match:
            losses.add_to(self._totals, torch.as_tensor(row_blocks).to(losses.sums.device, non_blocking=True))

    def compute(self) -> Tensor | None:
        """Return the sums over all processes, of shape (blocks, m, K + 1).

        Return None if a loader of the user's own gave other batches than the blocks describe.
        """
        parts = gathered(self._totals.cpu() if self._batches_match else None)
        if any(part is None for part in parts):
            return None
        return torch.stack(parts).double().sum(dim=0)


@dataclass
class HeldOut:
    """A run's validation losses, with its choice of epoch and of serving models cross-validated.

    Each tensor has one row per block and one column per task.

    Attributes:
        losses: The loss sums under the epoch and the serving models that the other folds picked.
        labels: How many labels are in those sums.
        in_sample: The loss sums under the run's own picks.
        ranks: For each fold, how good its picks were on the other folds. Lower is better.
        batches: How many batches a process validates on.
    """

    losses: Tensor
    labels: Tensor
    in_sample: Tensor
    ranks: list[list[float] | None] = field(default_factory=lambda: [None] * FOLDS)
    batches: int = 0

    @classmethod
    def empty(cls, tasks: int, batches: int) -> "HeldOut":
        """Create the state of a run that has not validated yet."""
        losses, labels, in_sample = torch.zeros(3, BLOCKS, tasks)
        return cls(losses, labels, in_sample, batches=batches)

    def consider(self, totals: Tensor, method: Method) -> None:
        """Let each fold pick the latest epoch if it is the best so far on the other folds.

        `totals` are that epoch's sums, as `BlockTotals` computes them.
        """
        all_folds = totals.sum(dim=0)
        before_probe = float(not method.has_grouped())
        shares = method.shares()
        self.losses = self.losses.clone()  # a checkpoint may hold the old tensor
        self.labels = totals[..., -1].float()
        for fold, best_rank in enumerate(self.ranks):
            own_fold = totals[fold::FOLDS]
            other_folds = (all_folds - own_fold.sum(dim=0)).to(shares.dtype).to(shares.device)
            counts = other_folds[:, -1:]
            means = (other_folds[:, :-1] / counts).where(counts > 0, torch.nan)
            # A task with no label in the other folds stays with the model that trained it most.
            model_losses = means[:, : shares.shape[1]].where(counts > 0, 1 - shares)
            columns = choose_columns(method, model_losses, means)
            served_losses = means.gather(1, columns[:, None])[:, 0]
            val_loss = float(method.watched(served_losses))
            rank = [before_probe, val_loss]  # a list, since checkpoints store it
            if best_rank is None or rank < best_rank:
                self.ranks[fold] = rank
                self.losses[fold::FOLDS] = served(own_fold, columns)

    @classmethod
    def of_ensemble(cls, totals: Tensor, members: Sequence["HeldOut"]) -> "HeldOut":
        """Estimate an ensemble's held-out losses: its own `totals`, plus the mean optimism of its members' picks.

        Squared error and cross-entropy meet the label only in a term that is linear in the output. So the expected
        optimism of averaged outputs is the average of their optimisms (Efron 2004).
        """
        in_sample = totals[..., 0].float()
        optimism = torch.stack([member.losses - member.in_sample for member in members]).mean(dim=0)
        return cls(in_sample + optimism, totals[..., -1].float(), in_sample, batches=members[0].batches)


def served(totals: Tensor, columns: Tensor) -> Tensor:
    """Pick from `totals`, for each block and task, the loss sum of the model or blend that answers the task."""
    return totals[:, torch.arange(len(columns)), columns.cpu()].float()
