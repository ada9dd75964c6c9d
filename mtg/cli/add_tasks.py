"""mtg add-tasks"""

from mtg.cli.parsing import Parser
from mtg.cli.predict import add_run_arguments
from mtg.inference.new_tasks import placement_table
from mtg.report.table import printable
from mtg.run import Run


def main(arguments: list[str]) -> None:
    parser = Parser("add-tasks", "Give new tasks to a run's models, as a new run. No backbone is trained.")
    add_run_arguments(parser)
    parser.add_argument(
        "input", metavar="INPUT", help="The new tasks' rows, laid out like the training data."
    )
    parser.add_argument("--out", required=True, metavar="NEW_RUN", help="The folder to write.")
    parser.add_argument("--labels", metavar="FILE", help="The table of labels, unless INPUT holds them.")
    options = parser.parse_args(arguments)
    old = Run(options.run)
    given = {name: options[name] for name in ("labels", "task", "batch_size", "encoding")}
    new = old.add_tasks(options.input, options.out, **given)
    names = [name for name in new.results["tasks"] if name not in old.results["tasks"]]
    print(placement_table(new.results, names).map(printable).to_string(index=False), end="\n\n")
    print(f"The new run is in {new.folder}. `mtg test` scores the new tasks on other rows.")
