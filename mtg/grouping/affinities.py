"""The probe's affinities as a value, which stays small however many tasks there are."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import safetensors.numpy

from mtg.errors import InputError
from mtg.files.storage import FORMAT, check_format, replacing

MOST_EXACT_TASKS = 128
_RANK = 64  # beyond those
_MOST_LANDMARKS = 512
_LEAST_TOTAL = 1e-3
LEAST_SCORE = 0.05  # a grouping with a lower one parts no clusters


def landmarks(task_count: int) -> np.ndarray:
    """Give the tasks that every task is compared with: all, or of very many a sample, so that the cost stays linear.

    A matrix of affinities has a row for each task, and a column for each of these.
    """
    if task_count <= _MOST_LANDMARKS:
        return np.arange(task_count)
    return np.sort(np.random.default_rng(0).permutation(task_count)[:_MOST_LANDMARKS])


@dataclass(frozen=True, eq=False)
class Affinities:
    """Holds an m×m affinity, from 0 to 1, as `factors @ diag(values) @ factors.T` with 1 on its diagonal.

    >>> Affinities.of(np.array([[4.0, 1.0], [1.0, 1.0]])).matrix().round(2).tolist()
    [[1.0, 0.5], [0.5, 1.0]]
    """

    factors: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, measured: np.ndarray) -> "Affinities":
        """Scale what the probe summed up, and keep its leading eigenvectors: all of them for a few tasks.

        `measured` has a column for each landmark. The other tasks' factors follow by Nyström's method.
        """
        measured = np.nan_to_num(measured)
        chosen = landmarks(len(measured))
        own = measured[chosen].diagonal().clip(min=1e-12)
        lengths = np.full(len(measured), np.sqrt(np.median(own)))
        lengths[chosen] = np.sqrt(own)
        scaled = measured / lengths[chosen] / lengths[:, None]
        values, factors = np.linalg.eigh(scaled[chosen])
        if len(scaled) > MOST_EXACT_TASKS:
            values = values[-_RANK:].clip(min=1e-6)
            factors = scaled @ factors[:, -_RANK:] / values
        return cls(np.ascontiguousarray(factors, np.float32), values.astype(np.float32))

    def to_landmarks(self) -> np.ndarray:
        """Give each task's affinity to each landmark."""
        factors = self.factors.astype(float)
        return ((factors * self.values) @ factors[landmarks(len(factors))].T).clip(0, 1)

    def matrix(self, tasks: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Give the affinities among these tasks, by default all."""
        factors = self.factors[tasks].astype(float)
        matrix = ((factors * self.values) @ factors.T).clip(0, 1)
        np.fill_diagonal(matrix, 1)
        return matrix

    def score(self, assignment: Sequence[int] | np.ndarray) -> float:
        """Give the share of all affinity that lies within the groups, less the share of all pairs that do.

        It is 0 on average for groups drawn by chance. Each affinity is first divided by its two tasks' totals, so that
        a task which resembles all others counts for little.

        >>> affinities = Affinities.of(np.kron(np.eye(2), np.ones((2, 2))))
        >>> round(affinities.score([0, 0, 1, 1]), 2), round(affinities.score([0, 1, 0, 1]), 2)
        (0.67, -0.33)
        """
        groups = np.asarray(assignment)
        sizes = np.bincount(groups)
        pairs = len(groups) * (len(groups) - 1)
        total = self._sum_within(np.zeros_like(groups))
        if total <= 0:
            return 0.0
        return float(self._sum_within(groups) / total - sizes @ (sizes - 1) / pairs)

    def _sum_within(self, groups: np.ndarray) -> float:
        """Sum the discounted affinities of the pairs that share a group, without forming the m×m matrix."""
        factors = self._discounted_factors
        by_group = np.zeros((groups.max() + 1, factors.shape[1]))
        np.add.at(by_group, groups, factors)
        return float((np.square(by_group).sum(axis=0) - np.square(factors).sum(axis=0)) @ self.values)

    @cached_property
    def _discounted_factors(self) -> np.ndarray:
        factors = self.factors.astype(float)
        totals = (factors * (factors.sum(axis=0) - factors)) @ self.values
        return factors / totals.clip(min=_LEAST_TOTAL)[:, None]

    def save(self, path: Path) -> None:
        """Write them to a file."""
        arrays = {"factors": self.factors, "values": self.values}
        with replacing(path) as scratch:
            scratch.write_bytes(safetensors.numpy.save(arrays, {"mtg_format": str(FORMAT)}))

    @classmethod
    def load(cls, path: Path) -> "Affinities":
        """Read what `save` wrote."""
        try:
            with safetensors.safe_open(path, "numpy") as file:
                check_format(int(file.metadata()["mtg_format"]), path)
                return cls(file.get_tensor("factors"), file.get_tensor("values"))
        except InputError:
            raise
        except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged ({error}). Restore it from a copy.") from None


def discount_hubs(affinity: np.ndarray) -> np.ndarray:
    """Divide each entry by both tasks' totals, as diffusion maps do (Coifman and Lafon 2006).

    Otherwise a tight group draws in every task that resembles it a little, and outliers get a model each.
    """
    affinity = np.nan_to_num(affinity)
    totals = affinity.sum(axis=1).clip(min=1e-12)
    return affinity / np.outer(totals, totals[landmarks(len(totals))])
