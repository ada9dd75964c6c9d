"""The probe's affinities as a value, which stays small however many tasks there are."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import safetensors.numpy
from scipy.sparse.linalg import eigsh

from mtg.errors import InputError
from mtg.files.storage import FORMAT, check_format, replacing

MOST_EXACT_TASKS = 128
_RANK = 64  # beyond those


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
        """Scale what the probe summed up, and keep its leading eigenvectors: all of them for a few tasks."""
        measured = np.nan_to_num(measured)
        lengths = np.sqrt(measured.diagonal().clip(min=1e-12))
        scaled = measured / lengths / lengths[:, None]
        if len(scaled) <= MOST_EXACT_TASKS:
            values, factors = np.linalg.eigh(scaled)
        else:
            values, factors = eigsh(
                scaled + 1e-9 * np.eye(len(scaled)), _RANK, v0=np.ones(len(scaled)), tol=1e-4
            )
        return cls(np.ascontiguousarray(factors, np.float32), values.astype(np.float32))

    def matrix(self, tasks: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Give the affinities among these tasks, by default all."""
        factors = self.factors[tasks].astype(float)
        matrix = ((factors * self.values) @ factors.T).clip(0, 1)
        np.fill_diagonal(matrix, 1)
        return matrix

    def save(self, path: Path) -> None:
        """Write them to a file."""
        with replacing(path) as scratch:
            scratch.write_bytes(safetensors.numpy.save(vars(self), {"mtg_format": str(FORMAT)}))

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
    return affinity / np.outer(totals, totals)
