"""`mtg report`: the page and the tables of a run or a comparison, from its stored results."""

import logging
from pathlib import Path

from mtg.cli.parsing import Parser
from mtg.report import print_report, save_figures, write_report

log = logging.getLogger(__name__)


def run_report(arguments: list[str]) -> None:
    """Write the page of a run or a comparison again, save its figures if asked, and print its tables."""
    parser = Parser("report", "Draw the page of a run or a comparison again, and print its tables.")
    parser.add_argument("folder", help="The folder of a run or of a comparison.")
    parser.add_argument("--figures", choices=["svg", "pdf"], help="Also save each figure in FOLDER/figures.")
    options = parser.parse_args(arguments)
    folder = Path(options.folder)
    page = write_report(folder)
    log.info("The page: %s", page)
    if options.figures:
        figures = save_figures(folder, options.figures)
        log.info("Saved %d figures in %s", len(figures), folder / "figures")
    print_report(folder)
