"""Check the solver's arguments, and turn them into what a descent needs: a box and a batched function."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

import torch
from torch import Tensor

from mtg.errors import InputError

BatchedFunction: TypeAlias = Callable[[Tensor], Tensor]
"""A function from solutions (runs, K, d) to values (runs, K, m), a shape in which sums over K vectorise."""

_START_SPREAD = 0.3


@dataclass(frozen=True)
class Box:
    """Solutions must lie between the bounds `low` and `high`, which have the shape (d,) and may be infinite."""

    low: Tensor
    high: Tensor

    @classmethod
    def unbounded(cls, dimensions: int) -> "Box":
        """Return the box that holds the whole space."""
        return cls(torch.full((dimensions,), -torch.inf), torch.full((dimensions,), torch.inf))

    @property
    def step_unit(self) -> Tensor:
        """Steps are measured in this length, (d,): a quarter of the width, or 1 where that is 0 or infinite."""
        width = self.high - self.low
        return torch.where(width.isfinite() & (width > 0), width / 4, 1.0)

    def draw_starts(
        self, shape: tuple[int, int, int], generator: torch.Generator, given: Tensor | None = None
    ) -> Tensor:
        """Draw the first solutions of each run, (runs, K, d). The first run starts from `given`, if any.

        They are uniform between two bounds. Elsewhere they are normal, around `given` or 0.
        """
        width = self.high - self.low
        normal = torch.randn(shape, generator=generator).to(self.low)
        offset = _START_SPREAD * self.step_unit * normal
        near = offset if given is None else given + offset
        near = near.clamp(self.low + offset.abs(), self.high - offset.abs())
        uniform = self.low + width * torch.special.ndtr(normal)
        starts = torch.where(width.isfinite(), uniform, near)
        if given is not None:
            starts[0] = given
        return starts.clamp(self.low, self.high)


def check_count(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int, and refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, found {value!r}.")
    return int(value)


def check_seed(seed: object) -> int:
    """Return `seed` as an int, and refuse anything but a whole number from 0 to 2³² − 1."""
    value = check_count("seed", seed, least=0)
    if value >= 2**32:
        raise InputError(f"seed must be below 2³², found {value}.")
    return value


def check_start(start: Any, solutions: int, dimensions: int) -> Tensor:
    """Return the user's start, which is one point or K points, as a (K, d) tensor in float32 or wider."""
    tensor = _to_tensor("start", start)
    if tensor.shape not in ((dimensions,), (solutions, dimensions)):
        raise InputError(
            f"start must have the shape ({solutions}, {dimensions}) or ({dimensions},), "
            f"found {tuple(tensor.shape)}."
        )
    if not tensor.isfinite().all():
        raise InputError("start holds a NaN or an infinity. Give finite numbers.")
    dtype = torch.promote_types(tensor.dtype, torch.float32)
    return tensor.to(dtype).expand(solutions, dimensions)


def check_bounds(bounds: Any, like: Tensor) -> Box:
    """Return the pair (low, high) as a box for solutions such as `like`. None stands for no bound."""
    if bounds is None:
        bounds = (None, None)
    try:
        low, high = bounds
    except (TypeError, ValueError):
        raise InputError(f"bounds must be a pair (low, high), found {bounds!r}.") from None
    dimensions = like.shape[-1]
    low = _to_vector("The low bound", -torch.inf if low is None else low, dimensions, "dimension", like)
    high = _to_vector("The high bound", torch.inf if high is None else high, dimensions, "dimension", like)
    valid = high - low >= 0
    if not valid.all():
        at = int(valid.int().argmin())
        raise InputError(f"bounds need low ≤ high, found {low[at]:g} and {high[at]:g} in dimension {at}.")
    return Box(low, high)


def count_objectives(objectives: Callable[[Tensor], Tensor], example: Tensor) -> int:
    """Call the user's function once on `example`, (K, d), check what it returns, and return m."""
    if not callable(objectives):
        raise InputError(
            f"objectives must be a function of the solutions, found {type(objectives).__name__}."
        )
    solutions = example.clone().requires_grad_()
    values = objectives(solutions)
    if not isinstance(values, Tensor):
        raise InputError(f"objectives must return a torch tensor, found {type(values).__name__}.")
    count = len(example)
    if values.ndim != 2 or values.shape[1] != count or not len(values):
        hint = " Transpose it." if values.ndim == 2 and len(values) == count else ""
        raise InputError(
            f"objectives must return the shape (m, {count}), one row per objective and one column per solution, "
            f"found {tuple(values.shape)}.{hint}"
        )
    if not _has_gradient(values, solutions):
        raise InputError(
            "The values have no gradient by the solutions. Compute them with torch operations, "
            "without detach, item or NumPy."
        )
    return len(values)


def batched(objectives: Callable[[Tensor], Tensor], starts: Tensor) -> BatchedFunction:
    """Extend the user's function, from (K, d) to (m, K), to a batch of runs such as `starts`.

    All runs go in one call where `torch.vmap` can trace the function, and in turn where it cannot.
    """

    def in_turn(solutions: Tensor) -> Tensor:
        return torch.stack([objectives(run) for run in solutions])

    def single_run(solutions: Tensor) -> Tensor:
        return objectives(solutions.squeeze(0)).unsqueeze(0)

    evaluate = single_run if len(starts) == 1 else torch.vmap(objectives, randomness="different")
    try:
        evaluate(starts)
    except RuntimeError:  # such as a branch on a value; a real fault will recur
        evaluate = in_turn
    return lambda solutions: evaluate(solutions).mT.contiguous().to(solutions.dtype)


def weighted(
    function: BatchedFunction, count: int, preference: Any, ideal: Any, like: Tensor
) -> BatchedFunction:
    """Return the function λ (L − z), which every method descends in place of L, the `count` objectives.

    λ is the preference, scaled to mean 1, and z is the ideal point. Both take the type and device of `like`.
    """
    if preference is None and ideal is None:
        return function
    weights = _to_vector("preference", 1 if preference is None else preference, count, "objective", like)
    origin = _to_vector("ideal", 0 if ideal is None else ideal, count, "objective", like)
    if not ((weights > 0) & weights.isfinite()).all():
        raise InputError("Every preference must be above 0 and finite. To ignore an objective, leave it out.")
    if not origin.isfinite().all():
        raise InputError("ideal holds a NaN or an infinity. Give finite numbers.")
    weights = weights / weights.mean()
    return lambda solutions: weights * (function(solutions) - origin)


def _has_gradient(values: Tensor, solutions: Tensor) -> bool:
    if not values.requires_grad:
        return False
    (gradient,) = torch.autograd.grad(values.sum(), solutions, allow_unused=True)
    return gradient is not None


def _to_vector(name: str, value: Any, size: int, per: str, like: Tensor) -> Tensor:
    """Return `value` with the shape (size,), and the type and device of `like`."""
    tensor = _to_tensor(name, value, like.dtype).to(like.device)
    if tensor.shape not in ((), (1,), (size,)):
        raise InputError(f"{name} needs one value, or one per {per} ({size}), found {tuple(tensor.shape)}.")
    return tensor.expand(size)


def _to_tensor(name: str, value: Any, dtype: torch.dtype | None = None) -> Tensor:
    try:
        return torch.as_tensor(value, dtype=dtype).detach()
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must hold numbers in a regular shape ({error}).") from None
