"""`mtg select`: the best grouping under an affinity matrix."""

import logging
from pathlib import Path

from mtg.cli.parsing import Parser
from mtg.files.storage import to_json
from mtg.grouping import select
from mtg.grouping.search import MOST_TASKS
from mtg.grouping.tables import read_affinity

log = logging.getLogger(__name__)


def run_select(arguments: list[str]) -> None:
    """Read an affinity matrix, and print the best grouping under it as JSON."""
    parser = Parser("select", "Pick the best grouping from an affinity matrix, and print it as JSON.")
    parser.add_argument("affinity", help="A square table: how well the row's task does with the column's.")
    parser.add_argument("--groups", type=int, required=True, help="K, the number of groups.")
    parser.add_argument(
        "--rule",
        required=True,
        help="hoa: a task alone scores its diagonal entry. tag: no task trains alone.",
    )
    options = parser.parse_args(arguments)
    affinity, tasks = read_affinity(Path(options.affinity))
    selection = select(affinity, tasks, options.groups, options.rule)
    if not selection.exact:
        log.warning(
            "Exact search reaches %d tasks. With %d, this grouping comes from a heuristic, "
            "and a better one may exist.",
            MOST_TASKS,
            len(tasks),
        )
    details = {"rule": options.rule, "score": selection.score, "exact": selection.exact}
    print(to_json(selection.grouping.to_json() | details), end="")
