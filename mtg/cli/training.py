"""The commands that train: `mtg fit` for one run, and `mtg evaluate` and `mtg compare` for a study."""

from typing import Any

from jsonargparse import Namespace

from mtg import api
from mtg.cli.parsing import Parser, comma_list
from mtg.cli.settings import parse_settings
from mtg.config.layers import presets
from mtg.config.schema import AUTO, method_classes
from mtg.errors import InputError
from mtg.report import print_report
from mtg.report.terminal import print_study_briefly
from mtg.training.distributed import is_rank_zero

_SLURM_HELP = {
    "time": "Submit the runs to SLURM, each with this time limit. Any --slurm.NAME is an option of sbatch.",
    "partition": "The partition to run in.",
    "gpus": "The GPUs of one run, such as 1 or a100:4.",
}


def run_fit(arguments: list[str]) -> None:
    """Train one run, and print its tables."""
    parser = _training_parser("fit", "Find a grouping and train its models, in one run.")
    options, settings = parse_settings(parser, arguments)
    run = api.fit(options.config, out=options.out, resume=options.resume, **settings)
    if is_rank_zero():
        print_report(run.folder)


def run_evaluate(arguments: list[str]) -> None:
    """Train the user's groupings and any baselines, and print how they compare."""
    parser = _study_parser("evaluate", "Train and score groupings of your own.")
    parser.add_argument(
        "--grouping", required=True, metavar="FILE|NAME,...", help="Files, run folders, or hoa, tag and dmtg."
    )
    parser.add_argument(
        "--baselines", metavar="METHOD,...", help="Methods to run too, such as mtl,random,stl."
    )
    options, settings = parse_settings(parser, arguments)
    study = api.evaluate(
        options.config,
        groupings=comma_list(options.grouping, str, "--grouping"),
        baselines=comma_list(options.baselines, str, "--baselines") if options.baselines else (),
        **_study_arguments(options),
        **settings,
    )
    if is_rank_zero():
        print_study_briefly(study)


def run_compare(arguments: list[str]) -> None:
    """Train each method with each K and seed, and print how they compare."""
    parser = _study_parser("compare", "Train methods × K × seeds, and compare them.")
    parser.add_argument(
        "--methods",
        help=f"Of: {', '.join(method_classes())}. By default, stch-set, mtl, random and ensemble, with wide "
        "and embedding where they apply.",
    )
    options, settings = parse_settings(parser, arguments)
    methods = None if options.methods is None else comma_list(options.methods, str, "--methods")
    study = api.compare(options.config, methods=methods, **_study_arguments(options), **settings)
    if is_rank_zero():
        print_study_briefly(study)


def _training_parser(command: str, description: str) -> Parser:
    parser = Parser(command, description)
    parser.add_argument(
        "--config",
        action="append",
        metavar="PRESET|FILE",
        help=f"Repeat it to lay one over another. Presets: {', '.join(presets())}. "
        "By default, the one that suits the data.",
    )
    parser.add_argument(
        "--print_config", action="store_true", help="Print every setting as a config file, and exit."
    )
    parser.add_argument("--out", metavar="DIR", help="By default, a new folder under runs/.")
    parser.add_argument(
        "--resume", action="store_true", help="Go on from the last checkpoint; a study always does."
    )
    return parser


def _study_parser(command: str, description: str) -> Parser:
    parser = _training_parser(command, description)
    parser.add_argument("--groups", metavar="K,...", help="By default, the config's K.")
    parser.add_argument("--seeds", default="0,1,2", metavar="N,...", help="Each has its own run.")
    parser.add_argument(
        "--shard", default="0/1", metavar="I/N", help="Train every N-th run, from the I-th; I from 0."
    )
    parser.add_argument(
        "--jobs",
        type=int,
        metavar="N",
        help="Train N runs at once. -1 is one for each GPU, or else each core.",
    )
    for name, purpose in _SLURM_HELP.items():
        parser.add_argument(f"--slurm.{name}", dest=f"slurm_{name}", metavar=name.upper(), help=purpose)
    return parser


def _study_arguments(options: Namespace) -> dict[str, Any]:
    """Turn the options that all studies share into arguments of `api.evaluate` and `api.compare`."""
    index, _, shards = options.shard.partition("/")
    if not (index.isdecimal() and shards.isdecimal()):
        raise InputError(f"--shard takes I/N, such as 0/4, found {options.shard!r}.")
    return {
        "groups": options.groups
        if options.groups in (None, AUTO)
        else comma_list(options.groups, int, "--groups"),
        "seeds": comma_list(options.seeds, int, "--seeds"),
        "out": options.out,
        "shard": (int(index), int(shards)),
        "jobs": options.jobs,
    }
