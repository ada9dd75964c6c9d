"""What turns a user's raw inputs into a model's inputs. It is stored with the model."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor


@dataclass(frozen=True)
class Preprocessor(ABC):
    """A subclass is a dataclass of plain JSON values, stored as its class path and its fields.

    >>> @dataclass(frozen=True)
    ... class Sizes(Preprocessor):
    ...     def batches(self, inputs, batch_size):
    ...         for path in inputs:
    ...             yield [str(path)], Tensor([[path.stat().st_size]])
    """

    @abstractmethod
    def batches(self, inputs: Sequence[Path], batch_size: int) -> Iterator[tuple[list[str], Tensor]]:
        """Stream `inputs`, in order, as batches of (a name for each example, what the model takes)."""
