"""The commands that need only stored results: `mtg report` and `mtg score`."""

import logging
from pathlib import Path

from mtg.cli.parsing import Parser, comma_list
from mtg.report import print_report, save_figures, write_report
from mtg.report.folder import print_scores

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


def run_score(arguments: list[str]) -> None:
    """Rank groupings of a run's tasks by the affinities that it measured."""
    parser = Parser("score", "Estimate which groupings of a run's tasks are best, without training them.")
    parser.add_argument("run", metavar="RUN", help="The folder of a finished run of stch-set.")
    parser.add_argument(
        "--grouping", required=True, metavar="FILE|NAME,...", help="Files, run folders, or hoa, tag and dmtg."
    )
    options = parser.parse_args(arguments)
    print_scores(Path(options.run), comma_list(options.grouping, str, "--grouping"))
