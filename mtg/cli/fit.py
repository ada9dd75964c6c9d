"""mtg fit"""

from mtg import api
from mtg.cli.settings import parse, training_parser
from mtg.report import print_report
from mtg.training.distributed import is_rank_zero


def main(arguments: list[str]) -> None:
    parser = training_parser("fit", "Find a grouping and train its models, in one run.")
    options, settings = parse(parser, arguments)
    run = api.fit(options.config, out=options.out, resume=options.resume, **settings)
    if is_rank_zero():
        print_report(run.folder)
