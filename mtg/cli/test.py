"""mtg test"""

import sys

from mtg.cli.parsing import Parser
from mtg.cli.predict import add_run_arguments, add_unknown_argument, opened
from mtg.data.request import Request
from mtg.files.storage import to_json
from mtg.inference.display import task_table
from mtg.inference.scoring import score
from mtg.report.table import printable

_TOTALS = {"total_error": "Total error", "mean_loss": "Mean loss", "worst_loss": "Worst loss"}


def main(arguments: list[str]) -> None:
    parser = Parser("test", "Score a run's models on new labelled data. The run's folder is not changed.")
    add_run_arguments(parser)
    add_unknown_argument(parser)
    parser.add_argument(
        "input", metavar="INPUT", help="A table, a folder or zip file of images, or a .npy file."
    )
    parser.add_argument("--labels", metavar="FILE", help="The table of labels, unless INPUT holds them.")
    parser.add_argument("--json", action="store_true", help='Print "tasks" and "test", as in results.json.')
    options = parser.parse_args(arguments)
    stored, model = opened(options.run)
    given = {name: options[name] for name in ("task", "unknown", "labels", "encoding")}
    results = score(stored, model, Request.of(options.input, options.batch_size, **given))
    if options.json:
        sys.stdout.write(to_json(results))
        return
    groups = [task["group"] for task in results["tasks"].values()]
    print(
        task_table(model.tasks, groups, results["tasks"]).map(printable).to_string(index=False),
        end="\n\n",
    )
    for key, title in _TOTALS.items():
        if (value := results["test"][key]) is not None:
            print(f"{title}: {value:.4g}")
