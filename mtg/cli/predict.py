"""mtg predict"""

import sys
from pathlib import Path

import torch

from mtg.cli.parsing import Parser
from mtg.errors import InputError
from mtg.inference.predictions import write_csv, write_file
from mtg.inference.run import Run
from mtg.tasks.per_pixel import is_per_pixel


def main(arguments: list[str]) -> None:
    parser = Parser(
        "predict", "Answer new inputs with a run's models, as CSV: a row an input, a column a task."
    )
    add_run_arguments(parser)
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
    run = opened(options.run)
    if any(map(is_per_pixel, run.model.tasks)):
        if not options.out:
            raise InputError("This model predicts maps. Give a new folder for them with --out DIR.")
        settings = {name: options[name] for name in ("keep", "probabilities", "out", "escape_formulas")}
        written = run.predict(options.inputs, options.batch_size, **settings)
        print(f"Wrote the maps of {len(written):,} images to {options.out}")
        return
    frames = run.stream(
        options.inputs,
        options.batch_size,
        keep=options.keep,
        probabilities=options.probabilities,
        encoding=options.encoding,
        task=options.task,
        labels=options.labels,
    )
    if options.out:
        write_file(frames, Path(options.out).expanduser(), options.escape_formulas)
    else:
        write_csv(frames, sys.stdout, options.escape_formulas)


def add_run_arguments(parser: Parser) -> None:
    """What `predict` and `test` share."""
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


def opened(folder: str) -> Run:
    """The run, on a GPU if there is one."""
    run = Run(folder)
    if torch.cuda.is_available():
        run.model.cuda()
    return run
