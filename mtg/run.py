"""A finished run, and what can be done with it.

Opening a run and predicting must be quick. So what needs Lightning, SciPy or the plots is imported where it is used.
"""

import html
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from mtg.data.request import NewInputs, NewLabels, Request, TaskNames
from mtg.errors import listed
from mtg.files import paths
from mtg.files.storage import read_json
from mtg.grouping import Grouping
from mtg.grouping.sources import GroupingSource
from mtg.inference.display import task_table
from mtg.inference.predictions import Predictions
from mtg.inference.stored_model import StoredModel
from mtg.layouts.served import ServedModels
from mtg.models.own_module import ModuleSource
from mtg.notes import showing_notes
from mtg.runs.global_state import global_state_kept
from mtg.tasks.thresholds import Threshold

if TYPE_CHECKING:
    from mtg.data import TaskDataModule
    from mtg.studies.ranking import Ranking

_MOST_TASKS_SHOWN = 20


class Run:
    """Opens a run folder, wherever it has been moved. Predicting, testing and exporting need only its model/.

    >>> import mtg
    >>> frame = pd.DataFrame({"x": [n / 7 for n in range(40)], "pet": ["cat"] * 20 + ["dog"] * 20})
    >>> run = mtg.fit(frame, targets="pet", trainer={"max_epochs": 1})
    >>> run.predict(frame.tail(2), keep="x").columns.tolist()
    ['x', 'pet']
    >>> run.test(frame)["tasks"]["pet"]["test"]["count"]
    40

    Args:
        folder: The run's folder.
    """

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self._stored = StoredModel.open(self.folder / paths.MODEL)
        # `fit` leaves here the objects that it was given.
        self._module_source: ModuleSource | None = None
        self._data_source: TaskDataModule | None = None

    @cached_property
    def results(self) -> dict[str, Any]:
        """The content of results.json."""
        self._stored.check_unchanged()
        return read_json(self.folder / paths.RESULTS)

    @cached_property
    def grouping(self) -> Grouping:
        self._stored.check_unchanged()
        return Grouping.load(self.folder / paths.GROUPING)

    @cached_property
    def affinity(self) -> pd.DataFrame:
        """It says how much each pair of tasks reads the same evidence, from 0 to 1, as the probe measured it.

        With over 128 tasks, it is rebuilt from its 64 leading eigenvectors.
        """
        ranking = self._ranking
        return pd.DataFrame(ranking.affinities.matrix(), index=ranking.run.tasks, columns=ranking.run.tasks)

    def score(self, grouping: GroupingSource) -> float:
        """Estimate how good a grouping of the run's tasks is, without training it. Higher is better.

        Chance gives 0. The first call warns if groupings of these tasks will hardly differ, which makes it noise.

        Args:
            grouping: A `Grouping`, a list of lists of tasks, a file, a run's folder, or "hoa", "tag" or "dmtg".
        """
        return self._ranking.score_of_one(grouping)

    @cached_property
    def _ranking(self) -> "Ranking":
        from mtg.studies.ranking import Ranking
        from mtg.studies.stored import StoredRun

        self._stored.check_unchanged()
        return Ranking(StoredRun.load(self.folder))

    @cached_property
    def model(self) -> ServedModels:
        """The serving models and heads as one torch module. `predict` runs it on whichever device it is on."""
        return self._stored.served()

    def module_for(self, task: str, model: Any = None) -> Any:
        """Give the trained copy of your own module that serves a task, on the CPU and in evaluation mode.

        Args:
            task: The task's name in the dict of losses.
            model: A module like the one that was trained, or something that builds one. It is needed only if the
                run's files cannot name your class and its arguments.
        """
        from mtg.inference.own_modules import load_module

        return load_module(self._stored, task, self._module_source if model is None else ModuleSource(model))

    def predict(
        self,
        inputs: NewInputs,
        batch_size: int = 256,
        *,
        keep: str | Sequence[str] = (),
        probabilities: bool = False,
        out: str | Path | None = None,
        escape_formulas: bool = True,
        encoding: str | None = None,
        task: TaskNames | None = None,
        labels: NewLabels | None = None,
        unknown: Literal["error", "skip"] = "error",
        threshold: Threshold | None = None,
    ) -> pd.DataFrame:
        """One row per input and one column per task: a probability, a class name, or a value in the user's units.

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
            unknown: With "skip", a row whose task training did not have keeps its place, with no answer.
            threshold: Decide each binary task, so that its column holds the class. "f1" and "balanced" take the
                threshold with the best F1 or balanced accuracy on validation data. A number holds for all tasks.
                A dict gives one of those by task, and 0.5 to the others.
        """
        request = Request.of(inputs, batch_size, task, unknown, keep=keep, labels=labels, encoding=encoding)
        predictions = Predictions(self._stored, self.model, request, probabilities, threshold)
        return predictions.frame(None if out is None else Path(out).expanduser(), escape_formulas)

    def stream(
        self,
        inputs: NewInputs,
        batch_size: int = 256,
        *,
        keep: str | Sequence[str] = (),
        probabilities: bool = False,
        encoding: str | None = None,
        task: TaskNames | None = None,
        labels: NewLabels | None = None,
        unknown: Literal["error", "skip"] = "error",
        threshold: Threshold | None = None,
    ) -> Iterator[pd.DataFrame]:
        """Like `predict`, a batch at a time. Columns that are kept from files stay text."""
        request = Request.of(inputs, batch_size, task, unknown, keep=keep, labels=labels, encoding=encoding)
        yield from Predictions(self._stored, self.model, request, probabilities, threshold)

    def test(
        self,
        inputs: NewInputs,
        labels: NewLabels | None = None,
        batch_size: int = 256,
        *,
        encoding: str | None = None,
        task: TaskNames | None = None,
        unknown: Literal["error", "skip"] = "error",
        threshold: Threshold | None = None,
    ) -> dict[str, Any]:
        """Score the models on new labelled data. Gives "tasks" and "test", as in results.json.

        Args:
            inputs: As for `predict`. A table may hold its own labels, which are read as training read them.
                With per-pixel tasks, a folder with the images' and the maps' folders.
            labels: A table or DataFrame with the target columns. Its rows name the images, and otherwise go with
                the inputs in order, or by index for two DataFrames. Or an array with one column per task.
            batch_size: Inputs that the model takes at once.
            encoding: The encoding of files that are not Unicode, if it is not that of training.
            task: As for `predict`. An array of labels then has one column per target.
            unknown: With "skip", rows of a new task are not scored, and a new class counts as an error.
            threshold: As for `predict`. Binary tasks are then scored at it, with their precision and recall too.
        """
        from mtg.inference.scoring import score

        request = Request.of(inputs, batch_size, task, unknown, labels=labels, encoding=encoding)
        return score(self._stored, self.model, request, threshold)

    def add_tasks(
        self,
        inputs: NewInputs,
        out: str | Path | None = None,
        *,
        labels: NewLabels | None = None,
        task: TaskNames | None = None,
        batch_size: int = 256,
        encoding: str | None = None,
    ) -> "Run":
        """A new run that also has the tasks of these labelled rows. This one stays as it is.

        Each new task joins the model under which its labels are likeliest. No backbone is trained, so the old tasks'
        answers do not change. `results["tasks"][name]["added"]` of the new run says how sure each place is.

        Args:
            inputs: As for `test`. Every row is learned from.
            out: The new run's folder. By default, a new one beside this run's.
            labels: As for `test`.
            task: The new task's name, or that of each row, unless the task column says it.
            batch_size: Inputs that the model takes at once.
            encoding: The encoding of files that are not Unicode, if it is not that of training.
        """
        from mtg.inference.new_tasks import add_tasks
        from mtg.report import write_report

        self._stored.check_answers()
        folder = self._new_folder(out, "added")
        request = Request.of(inputs, batch_size, task, labels=labels, encoding=encoding)
        add_tasks(self._stored, request, folder, write_report)
        return Run(folder)

    def refit(
        self, input: Any = None, out: str | Path | None = None, *, labels: Any = None, verbose: bool = True
    ) -> "Run":
        """Train again on all rows, those of validation and test too, as a new run. This one stays as it is.

        The new run keeps this one's groups, blend, thresholds, settings and length. It has no score of its own.

        Args:
            input: Other rows to train on, with the same tasks: a table, a DataFrame, a folder of images, or a whole
                data source. By default, the run's own data.
            out: The new run's folder. By default, a new one beside this run's.
            labels: For images, another table of labels.
            verbose: Show progress, and what was guessed from the data.
        """
        from mtg.report import write_report
        from mtg.runs.refit import refit

        input, labels = (
            str(Path(one).expanduser().absolute()) if isinstance(one, str | Path) else one
            for one in (input, labels)
        )
        with global_state_kept(), showing_notes(verbose):
            folder = self._new_folder(out, "refit")
            return Run(refit(self.folder, input, labels, folder, write_report, self._data_source))

    def _new_folder(self, out: str | Path | None, name: str) -> Path:
        beside = (Path(f"{self.folder.resolve()}-{name}-{number}") for number in count(1))
        return next(one for one in beside if not one.exists()) if out is None else Path(out).expanduser()

    def export(
        self, path: str | Path, format: str = "onnx", *, raw: bool = False, threshold: Threshold | None = None
    ) -> Path:
        """Write `model` to a new file, for any batch size, and return its path.

        Args:
            path: The file.
            format: "onnx", "pt2" for torch.export, or "peft" for a folder of a text run's adapters.
            raw: Hold the preprocessing too. A table then goes in by column, and images as uint8 of any size. A text
                run writes its tokenizer beside the file.
            threshold: As for `predict`. A binary task then gives 1 for yes and 0 for no.
        """
        from mtg.inference.export import export_model

        return export_model(self._stored, Path(path), format, raw, threshold)

    def __repr__(self) -> str:
        title, table, doubt = self._summary()
        return f"{title}\n{table.to_string(index=False, max_rows=_MOST_TASKS_SHOWN)}\n{doubt}".rstrip()

    def _repr_html_(self) -> str:
        from mtg.report.page import notebook_figures
        from mtg.studies.stored import StoredRun

        title, table, doubt = self._summary()
        figures = (
            notebook_figures(StoredRun.load(self.folder)) if (self.folder / paths.RESULTS).exists() else ""
        )
        rows = table.to_html(index=False, max_rows=_MOST_TASKS_SHOWN, border=0)
        return f"<p>{html.escape(title)}</p>\n{rows}\n<p>{html.escape(doubt)}</p>\n{figures}"

    def _summary(self) -> tuple[str, pd.DataFrame, str]:
        results = self.results if (self.folder / paths.RESULTS).exists() else {}
        tasks, groups = self._stored.layout.tasks, self._stored.description["assignment"]
        in_use = len(self._stored.serving.models_in_use)
        title = f"Run({str(self.folder)!r}). Tasks: {len(tasks):,}, models in use: {in_use}"
        if "refit_of" in results:
            return (
                f"{title}. It is a refit of {results['refit_of']}, with no score.",
                task_table(tasks, groups, {}),
                "",
            )
        if results:
            title += f", method: {results['method']}. On test data:"
        unsure = results.get("unsure")
        doubt = f"These tasks may belong in another group: {listed(unsure)}." if unsure else ""
        return title, task_table(tasks, groups, results.get("tasks", {})), doubt


@global_state_kept()
def predict(run: str | Path, inputs: NewInputs, batch_size: int = 256, **options: Any) -> pd.DataFrame:
    """Answer new inputs with a run's models.

    Example:
        predict("runs/yeast", "new-rows.csv").head()

    Args:
        run: A run's folder.
        inputs: Whatever `Run.predict` takes.
        batch_size: Inputs held in memory at once.
        options: The further arguments of `Run.predict`.
    """
    return Run(run).predict(inputs, batch_size, **options)


@global_state_kept()
def export(run: str | Path, path: str | Path, format: str = "onnx", **options: Any) -> Path:
    """Write a run's serving models as "onnx", "pt2" or "peft". See `Run.export`.

    Example:
        export("runs/yeast", "yeast.onnx", "onnx")

    Args:
        run: A run's folder.
        path: The file to write.
        format: "onnx", "pt2" or "peft".
        options: The further arguments of `Run.export`.
    """
    return Run(run).export(path, format, **options)
