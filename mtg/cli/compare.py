"""mtg compare"""

from mtg import api
from mtg.cli.parsing import comma_list
from mtg.cli.settings import parse, study_arguments, study_parser
from mtg.config.schema import method_classes
from mtg.report.terminal import print_study_briefly
from mtg.training.distributed import is_rank_zero


def main(arguments: list[str]) -> None:
    parser = study_parser("compare", "Train methods × K × seeds, and compare them.")
    parser.add_argument(
        "--methods",
        help=f"Of: {', '.join(method_classes())}. By default, stch-set, mtl, random and ensemble, with wide "
        "and embedding where they apply.",
    )
    options, settings = parse(parser, arguments)
    methods = None if options.methods is None else comma_list(options.methods, str, "--methods")
    study = api.compare(options.config, methods=methods, **study_arguments(options), **settings)
    if is_rank_zero():
        print_study_briefly(study)
