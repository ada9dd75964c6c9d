"""A finished run, and what can be done with it."""

import html
import logging
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import pandas as pd
import torch

from mtg.devices import exact_float32
from mtg.errors import InputError, listed
from mtg.files import layout
from mtg.files.storage import read_json
from mtg.grouping import Grouping
from mtg.inference.display import task_table
from mtg.inference.export import export_model
from mtg.inference.inputs import Batches, InputReader, Inputs, paths_of
from mtg.inference.labelled import LabelSource, aligned, labelled_batches
from mtg.inference.maps import fitting_batch_size, has_maps, map_batches, write_maps
from mtg.inference.own import TaskFinder, TaskNames, own_predictions
from mtg.inference.own_labelled import listed_images, own_batches
from mtg.inference.predictions import (
    check_output,
    positive_classes,
    prediction_frame,
    with_numbers,
    write_file,
)
from mtg.inference.scoring import score_batches
from mtg.inference.stored_model import StoredModel
from mtg.models.routed import RoutedModels
from mtg.models.served import ServedModels

log = logging.getLogger(__name__)

_MOST_TASKS_SHOWN = 20


class Run:
    """Opens a run folder, wherever it has been moved. Predicting, testing and exporting need only its model/.

    >>> import mtg
    >>> frame = pd.DataFrame({"x": [n / 7 for n in range(40)], "pet": ["cat"] * 20 + ["dog"] * 20})
    >>> data = mtg.data.Table(frame, targets="pet")
    >>> run = mtg.fit("table", data=data, groups=1, trainer={"max_epochs": 1, "enable_progress_bar": False})
    >>> run.predict(frame.tail(2), keep="x").columns.tolist()
    ['x', 'pet']
    >>> run.test(frame)["tasks"]["pet"]["test"]["count"]
    40

    Args:
        folder: The run's folder.
    """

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

    def predict(
        self,
        inputs: Inputs,
        batch_size: int = 256,
        *,
        keep: str | Sequence[str] = (),
        probabilities: bool = False,
        out: str | Path | None = None,
        escape_formulas: bool = True,
        encoding: str | None = None,
        task: TaskNames | None = None,
        labels: LabelSource | None = None,
    ) -> pd.DataFrame:
        """A row an input and a column a task: a probability, a class name, or a value in the user's units.

        `attrs["positive"]` of the result names the class that each probability is of, if it is not "yes".
        Where each task has its own examples, the columns are the input's task, and its answer for each target.

        Args:
            inputs: Files or folders like the training data's, or a DataFrame, whose index is kept. An array, or
                a dict or tuple of tensors, is taken as the data source gave it, so already encoded.
            batch_size: Inputs that the model takes at once.
            keep: Columns of the input to carry along, by name or glob.
            probabilities: Add a column "task:class" for each class of a multi-class task.
            out: A new .csv, .tsv or .parquet file to write the predictions to as well. With per-pixel tasks,
                a new folder for the maps; the cells then name files in it, and otherwise hold arrays.
            escape_formulas: In that file, put an apostrophe before text that a spreadsheet would run.
            encoding: The encoding of input files that are not Unicode, if it is not that of training.
            task: Where each task has its own examples: the name of all the inputs' task, or of each one's. By
                default, a table's task column says it, or an image's folder.
            labels: Or a table that names images and their tasks, as training's label table did.
        """
        paths = paths_of(inputs)
        inputs = inputs if paths is None else paths
        if out is not None and has_maps(self._stored):
            answers = self.stream(inputs, batch_size, keep=keep, probabilities=probabilities)
            return write_maps(answers, self._stored, inputs, Path(out).expanduser(), escape_formulas)
        if out is not None:
            check_output(out := Path(out).expanduser())
        options: dict[str, Any] = {"encoding": encoding, "task": task, "labels": labels}
        frames = list(self.stream(inputs, batch_size, keep=keep, probabilities=probabilities, **options))
        if not frames:
            index = inputs.index if isinstance(inputs, pd.DataFrame) else None
            names = [one.name for one in self.model.tasks]
            if finder := self._finder(InputReader(self._stored, batch_size), inputs):
                names = [finder.layout.name, *finder.layout.targets]
            frames = [pd.DataFrame(index=index, columns=names)]
        if out is not None:
            write_file(frames, out, escape_formulas)
        predictions = pd.concat(frames)
        for name in frames[0].attrs["kept"] if paths and keep else ():
            predictions[name] = with_numbers(predictions[name]).array
        predictions.attrs = {"positive": positive_classes(self.model.tasks)}
        return predictions

    def stream(
        self,
        inputs: Inputs,
        batch_size: int = 256,
        *,
        keep: str | Sequence[str] = (),
        probabilities: bool = False,
        encoding: str | None = None,
        task: TaskNames | None = None,
        labels: LabelSource | None = None,
    ) -> Iterator[pd.DataFrame]:
        """Like `predict`, a batch at a time. Columns that are kept from files stay text."""
        reader = InputReader(self._stored, fitting_batch_size(self._stored, batch_size), encoding)
        if finder := self._finder(reader, inputs, task, labels):
            blocks = finder.in_blocks()
            batches = (
                blocks.batches(inputs, keep)
                if labels is None
                else listed_images(blocks, inputs, labels, keep)
            )
            yield from own_predictions(finder, cast(RoutedModels, self.model), batches, probabilities)
        else:
            yield from self._predictions(reader.batches(inputs, keep), probabilities)
        if positive := positive_classes(self.model.tasks):
            log.info("Probabilities: %s", listed(f"{name} is P({label})" for name, label in positive.items()))

    def test(
        self,
        inputs: Inputs,
        labels: LabelSource | None = None,
        batch_size: int = 256,
        *,
        encoding: str | None = None,
        task: TaskNames | None = None,
    ) -> dict[str, Any]:
        """Score the models on new labelled data. Gives "tasks" and "test", as in results.json.

        Args:
            inputs: As for `predict`. A table may hold its own labels, which are read as training read them.
                With per-pixel tasks, a folder with the images' and the maps' folders.
            labels: A table or DataFrame with the target columns. Its rows name the images, and otherwise go with
                the inputs in order, or by index for two DataFrames. Or an array with a column a task.
            batch_size: Inputs that the model takes at once.
            encoding: The encoding of files that are not Unicode, if it is not that of training.
            task: As for `predict`. An array of labels then has a column a target.
        """
        reader = InputReader(self._stored, fitting_batch_size(self._stored, batch_size), encoding)
        if finder := self._finder(reader, inputs, task):
            return score_batches(self._stored, self.model, own_batches(finder, inputs, labels))
        batches = map_batches if has_maps(self._stored) else labelled_batches
        return score_batches(self._stored, self.model, batches(reader, inputs, labels))

    def export(self, path: str | Path, format: str) -> Path:
        """Write `model` to a new file, for any batch size, and return its path.

        Args:
            path: The file.
            format: "onnx", or "pt2" for torch.export.
        """
        return export_model(self._stored, Path(path), format)

    def _finder(
        self,
        reader: InputReader,
        inputs: Inputs,
        task: TaskNames | None = None,
        labels: LabelSource | None = None,
    ) -> TaskFinder | None:
        """None unless each task has its own examples."""
        if self._stored.description.get("own_examples"):
            return TaskFinder(reader, aligned(inputs, task))
        if task is not None or labels is not None:
            raise InputError("This model answers every task for every input, so leave out the inputs' tasks.")
        return None

    def _predictions(self, batches: Batches, probabilities: bool) -> Iterator[pd.DataFrame]:
        device, tasks = next(self.model.parameters()).device, self.model.tasks
        for kept, batch in batches:
            with torch.inference_mode(), exact_float32():
                answers = [
                    answer.cpu().numpy() for answer in self.model(self._stored.model_input(batch, device))
                ]
            yield prediction_frame(kept, tasks, answers, probabilities)

    def __repr__(self) -> str:
        title, table = self._summary()
        return f"{title}\n{table.to_string(index=False, max_rows=_MOST_TASKS_SHOWN)}"

    def _repr_html_(self) -> str:
        title, table = self._summary()
        return (
            f"<p>{html.escape(title)}</p>\n{table.to_html(index=False, max_rows=_MOST_TASKS_SHOWN, border=0)}"
        )

    def _summary(self) -> tuple[str, pd.DataFrame]:
        results = self.results if (self.folder / layout.RESULTS).exists() else {}
        tasks, groups = self._stored.tasks, self._stored.description["assignment"]
        title = f"Run({str(self.folder)!r}). Tasks: {len(tasks):,}, models in use: {len(set(groups))}"
        if results:
            title += f", method: {results['method']}. On test data:"
        return title, task_table(tasks, groups, results.get("tasks", {}))
