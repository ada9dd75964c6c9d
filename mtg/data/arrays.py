"""New inputs for a model that was trained on plain arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from mtg.data.batch import Inputs, to_model_input
from mtg.data.preprocessor import Batches, Preprocessor, Reader
from mtg.data.raw import RawInputs
from mtg.data.request import Request
from mtg.errors import InputError


@dataclass(frozen=True)
class ArrayPreprocessor(Preprocessor):
    """Reads NumPy .npy files that hold one example of `shape`, or a stack of them.

    >>> np.save("new.npy", np.zeros((3, 5)))
    >>> next(ArrayPreprocessor([5], "float32").batches([Path("new.npy")], 2))[0]
    ['new.npy:0', 'new.npy:1']

    Args:
        shape: That of one example.
        dtype: The model's input type, by its name in NumPy.
    """

    shape: list[int]
    dtype: str

    def batches(self, inputs: Sequence[Path], batch_size: int) -> Iterator[tuple[list[str], Tensor]]:
        for path, array in [(path, self._open(path)) for path in inputs]:
            for start in range(0, len(array), batch_size):
                batch = np.array(array[start : start + batch_size], dtype=self.dtype)
                yield [f"{path}:{start + row}" for row in range(len(batch))], torch.from_numpy(batch)

    def reader_for(self, request: Request) -> Reader:
        return ArrayReader(self, request)

    def _raw_inputs(self, example: Inputs) -> RawInputs:
        return RawInputs(torch.from_numpy(np.zeros((2, *self.shape), self.dtype)), _AsModelInput())

    def _open(self, path: Path) -> np.ndarray:
        wanted = (
            f"This model takes .npy files of {self.dtype} with the shape (n, {str(list(self.shape))[1:-1]})"
        )
        try:
            array = np.lib.format.open_memmap(path, mode="r")
        except (ValueError, OSError) as error:
            raise InputError(f"Cannot read {path} ({error}). {wanted}.") from None
        stack = array[None] if list(array.shape) == list(self.shape) else array
        if list(stack.shape[1:]) != list(self.shape) or not np.can_cast(array.dtype, self.dtype, "same_kind"):
            raise InputError(f"{path} holds {array.dtype} with the shape {array.shape}. {wanted}.")
        return stack


class _AsModelInput(nn.Module):
    def forward(self, inputs: Tensor) -> Tensor:
        return to_model_input(inputs)


class ArrayReader(Reader):
    """A DataFrame is taken as its array. Without a preprocessor, it reads no file."""

    reads_tables = False

    def _of_frame(self, frame: pd.DataFrame) -> Iterator[Inputs]:
        return (inputs for _, inputs in self._of_arrays(frame.to_numpy()))

    def _of_files(self, paths: Sequence[Path]) -> Batches:
        if self.preprocessor is None:
            raise InputError(
                "This run's data source gave no Preprocessor, so mtg cannot read files for it. "
                "From Python, pass a batch of tensors to `Run.predict`."
            )
        return super()._of_files(paths)
