"""A finished run, and what can be done with it."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mtg.data.batch import map_tensors, size_of, take
from mtg.devices import exact_float32
from mtg.errors import InputError
from mtg.files import layout
from mtg.files.storage import read_json
from mtg.grouping import Grouping
from mtg.inference.export import export_model
from mtg.inference.stored_model import StoredModel
from mtg.models.served import ServedModels

Inputs = str | Path | Sequence[Any] | Tensor | np.ndarray | dict[str, Any]


class Run:
    """Opens a run folder, wherever it has been moved. Predicting and exporting need only its model/."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self._stored = StoredModel.open(self.folder / layout.MODEL)

    @cached_property
    def results(self) -> dict[str, Any]:
        """The content of results.json."""
        return read_json(self.folder / layout.RESULTS)

    @cached_property
    def grouping(self) -> Grouping:
        return Grouping.load(self.folder / layout.GROUPING)

    @cached_property
    def model(self) -> ServedModels:
        """The serving models and heads as one torch module. `predict` runs it on whichever device it is on."""
        return self._stored.served()

    def predict(self, inputs: Inputs, batch_size: int = 256) -> pd.DataFrame:
        """A row an input and a column a task: a probability, a class name, or a value in the user's units.

        `inputs` are files or folders like the training data's, or an array as the data source gave it.
        """
        frames = list(self.stream(inputs, batch_size))
        return pd.concat(frames) if frames else pd.DataFrame(columns=[task.name for task in self.model.tasks])

    def stream(self, inputs: Inputs, batch_size: int = 256) -> Iterator[pd.DataFrame]:
        """Like `predict`, a batch at a time."""
        if batch_size < 1:
            raise InputError(f"The batch size must be at least 1, found {batch_size}.")
        device = next(self.model.parameters()).device
        for names, batch in self._batches(inputs, batch_size):
            with torch.inference_mode(), exact_float32():
                answers = self.model(self._stored.model_input(batch, device))
            columns = {
                name: column
                for task, answer in zip(self.model.tasks, answers, strict=True)
                for name, column in task.handler.columns(task, answer.cpu().numpy()).items()
            }
            yield pd.DataFrame(columns, index=pd.Index(names, name="input"))

    def export(self, path: str | Path, format: str) -> Path:
        """Write `model` as "onnx" or as "pt2" (torch.export), for any batch size."""
        return export_model(self._stored, Path(path), format)

    def _batches(self, inputs: Inputs, size: int) -> Iterator[tuple[Sequence[Any], Tensor]]:
        is_files = isinstance(inputs, str | Path) or (
            isinstance(inputs, list | tuple) and all(isinstance(path, str | Path) for path in inputs)
        )
        if not is_files:
            tensors = (
                torch.asarray(inputs, copy=True)
                if isinstance(inputs, np.ndarray)
                else map_tensors(Tensor.detach, inputs)
            )
            for start in range(0, size_of(tensors), size):
                batch = take(tensors, slice(start, start + size))
                yield range(start, start + size_of(batch)), batch
        else:
            paths = [inputs] if isinstance(inputs, str | Path) else inputs
            yield from self._stored.preprocessor().batches([Path(path) for path in paths], size)
