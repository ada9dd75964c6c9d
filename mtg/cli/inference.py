"""The commands that use a finished run's models: `mtg predict`, `test`, `add-tasks`, `refit` and `export`."""

import sys
from pathlib import Path

import pandas as pd

from mtg.cli.parsing import Parser
from mtg.data.request import Request
from mtg.devices import usable_gpus
from mtg.files.storage import to_json
from mtg.inference.display import task_table
from mtg.inference.predictions import Predictions
from mtg.run import Run

_TOTALS = {"total_error": "Total error", "mean_loss": "Mean loss", "worst_loss": "Worst loss"}


def run_predict(arguments: list[str]) -> None:
    """Write a run's predictions for new inputs to a file, or to standard output."""
    parser = Parser(
        "predict", "Answer new inputs with a run's models, as CSV: one row per input, one column per task."
    )
    _add_run_arguments(parser)
    _add_unknown_argument(parser)
    _add_threshold_argument(parser)
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="Tables, images, or folders or zip files of images."
    )
    parser.add_argument(
        "--keep", default="", metavar="COLUMN,...", help="Columns to carry along, by name or glob."
    )
    parser.add_argument(
        "--probabilities",
        action="store_true",
        help="Add a column task:class for each class of a multi-class task.",
    )
    parser.add_argument(
        "--out",
        metavar="FILE",
        help="A new .csv, .tsv or .parquet file, in place of standard output. For maps, a new folder.",
    )
    parser.add_argument(
        "--escape_formulas",
        type=bool,
        default=True,
        help="Put an apostrophe before text that a spreadsheet would run.",
    )
    parser.add_argument(
        "--labels",
        metavar="FILE",
        help="Where each task has its own images: a table of images and their tasks.",
    )
    options = parser.parse_args(arguments)
    run = _open_run(options.run)
    request = Request.of(
        [Path(name) for name in options.inputs],
        options.batch_size,
        task=options.task,
        unknown=options.unknown,
        keep=options.keep,
        labels=options.labels,
        encoding=options.encoding,
    )
    predictions = Predictions(run._stored, run.model, request, options.probabilities, options.threshold)
    out = Path(options.out).expanduser() if options.out else None
    predictions.write(out, options.escape_formulas)


def run_test(arguments: list[str]) -> None:
    """Score a run's models on new labelled data, and print the scores as a table or as JSON."""
    parser = Parser("test", "Score a run's models on new labelled data. The run's folder is not changed.")
    _add_run_arguments(parser)
    _add_unknown_argument(parser)
    _add_threshold_argument(parser)
    parser.add_argument(
        "input", metavar="INPUT", help="A table, a folder or zip file of images, or a .npy file."
    )
    parser.add_argument("--labels", metavar="FILE", help="The table of labels, unless INPUT holds them.")
    parser.add_argument("--json", action="store_true", help='Print "tasks" and "test", as in results.json.')
    options = parser.parse_args(arguments)
    run = _open_run(options.run)
    results = run.test(
        options.input,
        batch_size=options.batch_size,
        threshold=options.threshold,
        task=options.task,
        unknown=options.unknown,
        labels=options.labels,
        encoding=options.encoding,
    )
    if options.json:
        sys.stdout.write(to_json(results))
        return
    groups = [task["group"] for task in results["tasks"].values()]
    _print_table(task_table(run.model.tasks, groups, results["tasks"]))
    for key, title in _TOTALS.items():
        total = results["test"][key]
        if total is not None:
            print(f"{title}: {total:.4g}")


def run_add_tasks(arguments: list[str]) -> None:
    """Write a copy of a run that also serves new tasks, and print which model each one got."""
    from mtg.inference.new_tasks import placement_table  # `mtg predict` does without Lightning

    parser = Parser("add-tasks", "Give new tasks to a run's models, as a new run. No backbone is trained.")
    _add_run_arguments(parser)
    parser.add_argument(
        "input", metavar="INPUT", help="The new tasks' rows, laid out like the training data."
    )
    parser.add_argument("--out", required=True, metavar="NEW_RUN", help="The folder to write.")
    parser.add_argument("--labels", metavar="FILE", help="The table of labels, unless INPUT holds them.")
    options = parser.parse_args(arguments)
    old_run = Run(options.run)
    new_run = old_run.add_tasks(
        options.input,
        options.out,
        labels=options.labels,
        task=options.task,
        batch_size=options.batch_size,
        encoding=options.encoding,
    )
    new_tasks = [name for name in new_run.results["tasks"] if name not in old_run.results["tasks"]]
    _print_table(placement_table(new_run.results, new_tasks))
    print(f"The new run is in {new_run.folder}. `mtg test` scores the new tasks on other rows.")


def run_export(arguments: list[str]) -> None:
    """Write a run's models in a format that runs without mtg, and print the path."""
    parser = Parser("export", "Write a run's serving models so that they run without mtg.")
    parser.add_argument("run", metavar="RUN", help="A run's folder.")
    parser.add_argument(
        "--format",
        default="onnx",
        metavar="onnx|pt2|peft",
        help="pt2 is torch.export's, and peft is for text.",
    )
    parser.add_argument(
        "--out", required=True, metavar="PATH", help="The file to write, or for peft the folder."
    )
    parser.add_argument(
        "--raw",
        action="store_true",
        help="Hold the preprocessing too: columns, or images of any size, go in.",
    )
    _add_threshold_argument(parser)
    options = parser.parse_args(arguments)
    print(Run(options.run).export(options.out, options.format, raw=options.raw, threshold=options.threshold))


def run_refit(arguments: list[str]) -> None:
    """Train a run again on all rows, and print where the new run is."""
    parser = Parser(
        "refit", "Train a run again on all rows, with its groups, settings and length, as a new run."
    )
    parser.add_argument("run", metavar="RUN", help="A run's folder.")
    parser.add_argument(
        "input", nargs="?", metavar="INPUT", help="Other rows to train on. By default, the run's own."
    )
    parser.add_argument("--out", required=True, metavar="NEW_RUN", help="The folder to write.")
    parser.add_argument("--labels", metavar="FILE", help="For images, another table of labels.")
    options = parser.parse_args(arguments)
    new_run = Run(options.run).refit(options.input, options.out, labels=options.labels)
    print(
        f"The new run is in {new_run.folder}. It has no score of its own: `mtg test` scores it on new rows."
    )


def _add_threshold_argument(parser: Parser) -> None:
    parser.add_argument(
        "--threshold",
        type=dict[str, str | float] | str | None,
        metavar="f1|balanced|NUMBER",
        help="Decide each binary task, at the best threshold for F1 or balanced accuracy, or at a number. "
        "'{rare: f1}' gives one by task, and 0.5 to the others.",
    )


def _add_run_arguments(parser: Parser) -> None:
    """Add the run's folder, and the options that say how to read new inputs."""
    parser.add_argument("run", metavar="RUN", help="A run's folder.")
    parser.add_argument("--batch_size", type=int, default=256, help="Inputs that the model takes at once.")
    parser.add_argument(
        "--encoding", help="Of files that are not Unicode, such as cp1251. By default, as in training."
    )
    parser.add_argument(
        "--task",
        metavar="NAME",
        help="Where each task has its own examples: the inputs' task, unless a column or a folder names it.",
    )


def _add_unknown_argument(parser: Parser) -> None:
    parser.add_argument(
        "--unknown",
        choices=["error", "skip"],
        default="error",
        help="With skip, rows of a new task get no answer, and a label of a new class counts as an error.",
    )


def _open_run(folder: str) -> Run:
    """Open a run, with its model on a GPU if there is one."""
    run = Run(folder)
    if usable_gpus():
        run.model.cuda()
    return run


def _print_table(table: pd.DataFrame) -> None:
    from mtg.report.table import printable  # `mtg predict` does without the reports

    print(table.map(printable).to_string(index=False), end="\n\n")
