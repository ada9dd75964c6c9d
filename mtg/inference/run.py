"""A finished run, and what can be done with it."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mtg.data.batches import to_model_input
from mtg.errors import InputError
from mtg.files import layout
from mtg.files.storage import read_json
from mtg.grouping import Grouping
from mtg.inference.export import export_model
from mtg.inference.stored_model import StoredModel
from mtg.models.served import ServedModels

Inputs = str | Path | Sequence[str | Path] | Tensor | np.ndarray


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
        device, shape = next(self.model.parameters()).device, self._stored.example().shape[1:]
        for names, batch in self._batches(inputs, batch_size):
            batch = to_model_input(batch.to(device))
            if batch.shape[1:] != shape:
                raise InputError(
                    f"The model takes inputs of shape {tuple(shape)}, found {tuple(batch.shape[1:])}."
                )
            with torch.inference_mode():
                answers = [answer.cpu().numpy() for answer in self.model(batch)]
            columns = {
                task.name: np.array(task.classes, dtype=object)[answer.argmax(1)]
                if answer.ndim == 2
                else answer
                for task, answer in zip(self.model.tasks, answers, strict=True)
            }
            yield pd.DataFrame(columns, index=pd.Index(names, name="input"))

    def export(self, path: str | Path, format: str) -> Path:
        """Write `model` as "onnx" or as "pt2" (torch.export), for any batch size."""
        return export_model(self._stored, Path(path), format)

    def _batches(self, inputs: Inputs, size: int) -> Iterator[tuple[Sequence[Any], Tensor]]:
        if isinstance(inputs, Tensor | np.ndarray):
            for start in range(0, len(inputs), size):
                batch = torch.asarray(inputs[start : start + size], copy=True)
                yield range(start, start + len(batch)), batch
        else:
            paths = [inputs] if isinstance(inputs, str | Path) else inputs
            yield from self._stored.preprocessor().batches([Path(path) for path in paths], size)
