"""Compare every method and the known groupings on CelebA-9, as one study.

Run it again to go on after a stop. These train on a sample, on a CPU, and with the published recipe:

    scripts/benchmark celeba celeba9-small data/celeba runs/small
    scripts/benchmark celeba celeba9 data/celeba runs/full --config multi-gpu
"""

import argparse

from scripts.benchmarks import ROOT
from scripts.benchmarks.helpers.commands import run_mtg

METHODS = "stch-set,mtl,random,stch-set-paper,som,tch-set,dmtg,tag"
GROUPINGS = f"{ROOT}/examples/by-meaning.yaml,hoa,tag,dmtg"
THREE_GROUPS = ["--groups", "3", "--seeds", "0,1,2,3,4"]
OTHER_GROUPS = ["--groups", "2,4", "--seeds", "0,1,2"]
ONE_SEARCH = ["--method_args.search_seed", "0"]


def compare(preset: str, root: str, out: str, options: list[str]) -> None:
    """Train the runs that the study lacks. Only the last command prints, since its tables hold them all."""
    study = ["--config", preset, "--data.root", root, *options, "--out", out]
    run_mtg("compare", *study, "--methods", METHODS, *THREE_GROUPS, quiet=True)
    run_mtg("evaluate", *study, "--grouping", GROUPINGS, *THREE_GROUPS, quiet=True)
    run_mtg("compare", *study, "--methods", METHODS, *OTHER_GROUPS, quiet=True)
    run_mtg("compare", *study, "--methods", "stl,hoa", *ONE_SEARCH, *THREE_GROUPS, quiet=True)
    run_mtg("compare", *study, "--methods", "hoa", *ONE_SEARCH, *OTHER_GROUPS)


def main() -> None:
    """Run the study with the command line's arguments."""
    parser = argparse.ArgumentParser(
        "scripts/benchmark celeba", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("preset", help="Such as celeba9 or celeba9-small.")
    parser.add_argument("root", help="The folder of CelebA.")
    parser.add_argument("out", help="The folder of the study.")
    parser.add_argument(
        "options", nargs=argparse.REMAINDER, help="Further options, such as --shard 0/8, go to every command."
    )
    arguments = parser.parse_args()
    compare(arguments.preset, arguments.root, arguments.out, arguments.options)


if __name__ == "__main__":
    main()
