"""mtg predict"""

from pathlib import Path

import torch

from mtg.cli.parsing import Parser
from mtg.data.request import Request
from mtg.files import paths
from mtg.inference.predictions import Predictions
from mtg.inference.stored_model import StoredModel
from mtg.layouts.served import ServedModels


def main(arguments: list[str]) -> None:
    parser = Parser(
        "predict", "Answer new inputs with a run's models, as CSV: one row per input, one column per task."
    )
    add_run_arguments(parser)
    add_unknown_argument(parser)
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
    stored, model = opened(options.run)
    given = {name: options[name] for name in ("task", "unknown", "keep", "labels", "encoding")}
    predictions = Predictions(
        stored,
        model,
        Request.of(list(map(Path, options.inputs)), options.batch_size, **given),
        options.probabilities,
    )
    predictions.write(Path(options.out).expanduser() if options.out else None, options.escape_formulas)


def add_run_arguments(parser: Parser) -> None:
    """What `predict`, `test` and `add-tasks` share."""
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


def add_unknown_argument(parser: Parser) -> None:
    parser.add_argument(
        "--unknown",
        choices=["error", "skip"],
        default="error",
        help="With skip, rows of a new task get no answer, and a label of a new class counts as an error.",
    )


def opened(folder: str) -> tuple[StoredModel, ServedModels]:
    """The run's model, on a GPU if there is one."""
    stored = StoredModel.open(Path(folder) / paths.MODEL)
    return stored, stored.served().cuda() if torch.cuda.is_available() else stored.served()
