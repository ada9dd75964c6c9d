"""Compare a grouping with single models of equal cost, on each data set.

These are the studies behind the opening tables of docs/results.md. `compare` trains them: run it again to go on
after a stop. `table` prints the tables, and replaces those studies' rows in docs/results/equal-cost.csv.

    scripts/benchmark equal_cost compare data runs/equal-cost
    scripts/benchmark equal_cost table runs/equal-cost
"""

import argparse
import gzip
from pathlib import Path

import pandas as pd

import mtg
from scripts.benchmarks import ROOT
from scripts.benchmarks.helpers.commands import run_mtg

CSV = ROOT / "docs/results/equal-cost.csv"
NARROW_ALLELES = str(ROOT / "examples/mhc1.yaml")
M3_THIRD = "m3_third.csv"
COLUMNS = ["stch-set", "random", "mtl", "wide", "ensemble", "embedding", "forest"]
FURTHER_RIVALS = "--methods stch-set,mtl,wide,ensemble,mmoe,uncertainty,famo,pcgrad"
ONE_MODEL_EACH = f"--serve one {FURTHER_RIVALS}"
BLENDED = "--methods stch-set,random"  # single models are the same with and without blends
VERDICTS = {"clear": "Grouping helps", "no gain": "One model is as good", "unproven": "The data cannot tell"}


def studies(data: str, out: str) -> dict[str, list[str]]:
    """Give the options of `mtg compare` for each data set."""

    def table(file: str, settings: str) -> list[str]:
        return ["--config", "table", "--data.path", f"{data}/tables/{file}", *settings.split()]

    def images(folder: str, settings: str) -> list[str]:
        return ["--data.root", f"{data}/{folder}", *settings.split()]

    alleles = (
        "--data.targets log_ic50 --data.ignore binder --data.task_column allele --data.group_column peptide"
    )
    long_table = "--data.targets label --data.task_column task --data.split_column split"
    celeba9 = "--config celeba9-small --trunk layers.1 --backbone.widths [24,48,34]"
    product_labels = f"--data.labels={data}/images/products.csv"
    texts = f"--config text --groups 6 --data.text text,text_pair {long_table} {FURTHER_RIVALS},embedding"
    return {
        "planted": ["--config", "table", "--data", "Planted", "--data.rows", "2000"],
        "yeast": table("yeast.arff", "--data.targets Class*"),
        "wq": table("wq.arff", "--data.targets [0-9]*"),
        "qm9": table("qm9.csv.gz", "--data.targets y_*"),
        "mhc1": table("mhc1.csv.gz", alleles),
        "mhc1-narrow": [*table("mhc1.csv.gz", f"{FURTHER_RIVALS},embedding"), "--config", NARROW_ALLELES],
        "landmine": table("landmine.csv.gz", "--groups 2 --data.targets mine --data.task_column field"),
        "m3": ["--data.path", f"{out}/{M3_THIRD}", *f"--groups 4 --data.ignore time {long_table}".split()],
        "products": [*images("images/products.zip", "--config images"), product_labels],
        "products-vision": [*images("images/products.zip", "--config vision"), product_labels],
        "domains-vision": images("images/domains.zip", "--config vision"),
        "celeba9-vision": images("celeba", "--config vision --data CelebA --data.size 112"),
        "nyuv2": images("nyuv2", f"--config nyuv2-small {ONE_MODEL_EACH}"),
        "nyuv2-blend": images("nyuv2", f"--config nyuv2-small {BLENDED}"),
        "celeba40": images("celeba", f"--config celeba40-small {ONE_MODEL_EACH}"),
        "celeba9": images("celeba", f"{celeba9} {ONE_MODEL_EACH}"),
        "celeba9-blend": images("celeba", f"{celeba9} {BLENDED}"),
        "text": ["--data.path", f"{data}/tables/mixed_text.csv.gz", *texts.split()],
    }


def compare(data: str, out: str, names: str | None, options: list[str]) -> None:
    """Train the runs that are missing, in one study for each data set, or for each of those named."""
    Path(out).mkdir(parents=True, exist_ok=True)
    known = studies(data, out)
    for name in names.split(",") if names else known:
        if name == "m3":
            write_every_third_series(Path(data, "tables/m3_monthly.csv.gz"), Path(out, M3_THIRD))
        run_mtg("compare", "--out", f"{out}/{name}", *known[name], *options)


def write_every_third_series(source: Path, target: Path) -> None:
    """Copy the header and every third series of a gzipped CSV file, whose first column names the series."""
    places: dict[bytes, int] = {}
    with gzip.open(source) as lines, target.open("wb") as copy:
        copy.write(next(lines))
        for line in lines:
            series = line.partition(b",")[0]
            if places.setdefault(series, len(places)) % 3 == 0:
                copy.write(line)


def report(out: Path, names: str | None) -> None:
    """Print the tables of the studies in `out`, or of those named, and store their runs' results."""
    if names:
        folders = [out / name for name in names.split(",")]
    else:
        folders = [file.parent for file in sorted(out.glob("*/study.json"))]
    found = {folder.name: mtg.Comparison.load(folder) for folder in folders}
    for name, study in found.items():
        if study.verdict.advice.contest:
            print(_verdict_row(name, study))
    print()
    print(_row(["Data", *COLUMNS]))
    for name, study in found.items():
        print(_loss_row(name, study))

    stored = pd.read_csv(CSV)
    others = stored[~stored["data"].isin(found)]
    measured = pd.concat(study.runs.assign(data=name) for name, study in found.items())
    pd.concat([others, measured[stored.columns]]).round(5).to_csv(CSV, index=False)


def _verdict_row(name: str, study: "mtg.Comparison") -> str:
    contest = study.verdict.advice.contest
    gain = contest.gain
    rival = contest.rival.label
    summary = study.summary.set_index("method")
    losses = {method: f"{row.mean_loss:.4f} ± {row.mean_loss_std:.4f}" for method, row in summary.iterrows()}
    interval = f"{gain.estimate:.1f} ({gain.low:.1f} to {gain.high:.1f})"
    return _row(
        [
            name,
            contest.grouping.groups,
            len(gain.by_seed),
            losses["stch-set"],
            f"`{rival}`",
            losses[rival],
            interval.replace("-", "−"),
            VERDICTS[contest.outcome],
        ]
    )


def _loss_row(name: str, study: "mtg.Comparison") -> str:
    losses = study.summary.set_index("method").mean_loss
    cells = [f"{losses[method]:.4f}" if method in losses else "" for method in COLUMNS]
    return _row([name, *cells])


def _row(cells: list[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def main() -> None:
    """Train the studies or print their tables, as the command line says."""
    parser = argparse.ArgumentParser(
        "scripts/benchmark equal_cost", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    commands = parser.add_subparsers(dest="command", required=True)

    training = commands.add_parser("compare", help="Train the studies.")
    training.add_argument("--names", help="Only these, separated by commas. It stands before the folders.")
    training.add_argument("data", help="The folder that holds celeba/, images/, nyuv2/ and tables/.")
    training.add_argument("out", help="The folder of the studies.")
    training.add_argument(
        "options", nargs=argparse.REMAINDER, help="Further options, such as --jobs 2, go to every study."
    )

    tables = commands.add_parser("table", help="Print the studies' tables.")
    tables.add_argument("out", type=Path, help="The folder of the studies.")
    tables.add_argument("--names", help="Only these, separated by commas.")

    arguments = parser.parse_args()
    if arguments.command == "compare":
        compare(arguments.data, arguments.out, arguments.names, arguments.options)
    else:
        report(arguments.out, arguments.names)


if __name__ == "__main__":
    main()
