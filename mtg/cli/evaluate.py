"""mtg evaluate"""

from mtg import api
from mtg.cli.parsing import comma_list
from mtg.cli.settings import parse, study_arguments, study_parser
from mtg.report.terminal import print_study_briefly
from mtg.training.distributed import is_rank_zero


def main(arguments: list[str]) -> None:
    parser = study_parser("evaluate", "Train and score groupings of your own.")
    parser.add_argument(
        "--grouping", required=True, metavar="FILE|NAME,...", help="Files, run folders, or hoa, tag and dmtg."
    )
    parser.add_argument(
        "--baselines", metavar="METHOD,...", help="Methods to run too, such as mtl,random,stl."
    )
    options, settings = parse(parser, arguments)
    study = api.evaluate(
        options.config,
        groupings=comma_list(options.grouping, str, "--grouping"),
        baselines=comma_list(options.baselines, str, "--baselines") if options.baselines else (),
        **study_arguments(options),
        **settings,
    )
    if is_rank_zero():
        print_study_briefly(study)
