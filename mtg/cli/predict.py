"""mtg predict"""

import sys

import torch

from mtg.cli.parsing import Parser
from mtg.files.spreadsheet import to_csv
from mtg.inference.run import Run


def main(arguments: list[str]) -> None:
    parser = Parser(
        "predict", "Answer new inputs with a run's models, as CSV: a row an input, a column a task."
    )
    parser.add_argument("run", metavar="RUN", help="A run's folder.")
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="Tables, images or folders of images.")
    parser.add_argument("--batch_size", type=int, default=256, help="Inputs held in memory at once.")
    options = parser.parse_args(arguments)
    run = Run(options.run)
    if torch.cuda.is_available():
        run.model.cuda()
    for number, frame in enumerate(run.stream(options.inputs, options.batch_size)):
        sys.stdout.write(to_csv(frame.reset_index(allow_duplicates=True), header=number == 0))
