"""The set scalarizations of Lin et al., "Few for Many", ICLR 2025, arXiv:2405.19650.

Each takes `losses` of shape (..., m, K), where L[i, k] is task i's loss under model k, and returns
shape (...). `labelled` is a mask of shape (..., m): a task that is False there drops out, whatever
its row holds. With no task left, the result is 0 and has no gradient.
"""

import torch
from torch import Tensor

from mtg.scalarization.arguments import (
    PerTask,
    check_positive,
    loss_matrix,
    normalised_preference,
    per_task,
)


def sum_of_min(losses: Tensor, *, labelled: Tensor | None = None) -> Tensor:
    """SoM: mean_i min_k L[i,k].

    >>> sum_of_min(torch.tensor([[1.0, 4.0], [5.0, 2.0]]))
    tensor(1.5000)

    Args:
        losses: The m×K loss matrix.
        labelled: Which of the m tasks count.
    """
    losses, labelled = loss_matrix(losses, labelled)
    return losses.amin(-1).sum(-1) / labelled.sum(-1).clamp(min=1)


def tch_set(
    losses: Tensor,
    preference: PerTask | None = None,
    ideal: PerTask | None = None,
    *,
    labelled: Tensor | None = None,
) -> Tensor:
    """TCH-Set: max_i λ_i (min_k L[i,k] − z_i).

    >>> tch_set(torch.tensor([[1.0, 4.0], [5.0, 2.0]]))
    tensor(2.)

    Args:
        losses: The m×K loss matrix.
        preference: λ, which is normalised to mean 1.
        ideal: z.
        labelled: Which of the m tasks count.
    """
    losses, labelled = loss_matrix(losses, labelled)
    gaps = _weighted_gaps(losses.amin(-1), losses, preference, ideal)
    return _without_unlabelled(gaps, labelled).amax(-1) * labelled.any(-1)


def stch_set(
    losses: Tensor,
    mu: float | Tensor,
    inner_mu: PerTask | None = None,
    preference: PerTask | None = None,
    ideal: PerTask | None = None,
    *,
    labelled: Tensor | None = None,
) -> Tensor:
    """STCH-Set: μ log Σ_i exp(λ_i (s_i − z_i) / μ), where s_i = −μ_i log Σ_k exp(−L[i,k] / μ_i).

    >>> stch_set(torch.tensor([[1.0, 4.0], [5.0, 2.0]]), mu=0.5, inner_mu=0.01)
    tensor(2.0635)

    Args:
        losses: The m×K loss matrix.
        mu: μ, which sets how much the worst task dominates.
        inner_mu: μ_i, which sets how firmly a task is tied to one model. By default, μ.
        preference: λ, which is normalised to mean 1.
        ideal: z.
        labelled: Which of the m tasks count.
    """
    losses, labelled = loss_matrix(losses, labelled)
    check_positive("mu", mu)
    outer = torch.as_tensor(mu, dtype=losses.dtype, device=losses.device)[..., None]
    if inner_mu is not None:
        check_positive("inner_mu", inner_mu)
    inner = outer if inner_mu is None else per_task("inner_mu", inner_mu, losses)
    soft_minima = -_soft_maximum(-losses, inner[..., None])
    gaps = _weighted_gaps(soft_minima, losses, preference, ideal)
    return _soft_maximum(_without_unlabelled(gaps, labelled), outer) * labelled.any(-1)


def soft_assignment(losses: Tensor, inner_mu: PerTask) -> Tensor:
    """softmin_k L[i,k] / μ_i, of shape (..., m, K): the share of task i that STCH-Set gives model k.

    >>> soft_assignment(torch.tensor([[1.0, 1.0], [5.0, 2.0]]), inner_mu=0.01)
    tensor([[0.5000, 0.5000],
            [0.0000, 1.0000]])

    Args:
        losses: The m×K loss matrix.
        inner_mu: μ_i, as one number or one per task.
    """
    losses, _ = loss_matrix(losses, None)
    check_positive("inner_mu", inner_mu)
    inner = per_task("inner_mu", inner_mu, losses)[..., None]
    return torch.softmax((losses.amin(-1, keepdim=True) - losses) / inner, dim=-1)


def _soft_maximum(values: Tensor, mu: Tensor) -> Tensor:
    # Shifting before the division keeps the weights exact when values / μ would swamp float32.
    peak = values.detach().amax(-1, keepdim=True)
    return (peak + mu * ((values - peak) / mu).logsumexp(-1, keepdim=True)).squeeze(-1)


def _weighted_gaps(best: Tensor, losses: Tensor, preference: PerTask | None, ideal: PerTask | None) -> Tensor:
    gaps = best if ideal is None else best - per_task("ideal", ideal, losses)
    return normalised_preference(preference, losses) * gaps


def _without_unlabelled(gaps: Tensor, labelled: Tensor) -> Tensor:
    # A matrix with no label at all keeps its finite gaps, since a maximum of nothing has a NaN gradient.
    return gaps.where(labelled | ~labelled.any(-1, keepdim=True), -torch.inf)
