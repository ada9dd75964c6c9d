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
METHODS = "stch-set,mtl,wide,ensemble,mmoe,uncertainty,famo,pcgrad"
WITH_EMBEDDING = f"{METHODS},embedding"  # for tasks that each have their own rows
COLUMNS = ["stch-set", "mtl", "wide", "ensemble", "embedding", "mmoe", "uncertainty", "famo", "pcgrad"]
VERDICTS = {"clear": "Grouping helps", "no gain": "One model is as good", "unproven": "The data cannot tell"}


def compare(data: str, out: str, options: list[str]) -> None:
    """Train the runs that are missing, in one study for each data set."""

    def study(name: str, methods: str, settings: str, *paths: str) -> None:
        """Run one study. The options that name files come apart from the others, since they may hold spaces."""
        run_mtg(
            "compare", "--out", f"{out}/{name}", "--methods", methods, *settings.split(), *paths, *options
        )

    def table(file: str) -> list[str]:
        return ["--data.path", f"{data}/tables/{file}"]

    Path(out).mkdir(parents=True, exist_ok=True)

    planted = "--config table --data Planted --data.rows 2000"
    study("planted", METHODS, planted)
    for width in (32, 64, 256, 512):
        study(f"planted-{width}", "mtl", f"{planted} --backbone.width {width}")

    study("yeast", METHODS, "--config table --seeds 0,1,2,3,4 --data.targets Class*", *table("yeast.arff"))
    study("wq", METHODS, "--config table --seeds 0,1,2,3,4 --data.targets [0-9]*", *table("wq.arff"))
    study("qm9", METHODS, "--config table --data.targets y_*", *table("qm9.csv.gz"))

    narrow = ["--config", f"{ROOT}/examples/mhc1.yaml"]
    study("mhc1-narrow", WITH_EMBEDDING, "--config table", *table("mhc1.csv.gz"), *narrow)
    alleles = (
        "--config table --data.targets log_ic50 --data.ignore binder --data.task_column allele "
        "--data.group_column peptide"
    )
    study("mhc1", WITH_EMBEDDING, alleles, *table("mhc1.csv.gz"))

    fields = "--config table --groups 2 --data.targets mine --data.task_column field"
    study("landmine", WITH_EMBEDDING, fields, *table("landmine.csv.gz"))

    m3_third = f"{out}/m3_third.csv"
    write_every_third_series(Path(data, "tables/m3_monthly.csv.gz"), Path(m3_third))
    series = (
        "--config table --groups 4 --data.targets label --data.task_column task --data.ignore time "
        "--data.split_column split"
    )
    study("m3", WITH_EMBEDDING, series, "--data.path", m3_third)

    study("nyuv2", METHODS, "--config nyuv2-small", "--data.root", f"{data}/nyuv2")
    faces = ["--data.root", f"{data}/celeba"]
    study("celeba40", METHODS, "--config celeba40-small", *faces)
    study("celeba9", METHODS, "--config celeba9-small --trunk layers.1 --backbone.widths [24,48,34]", *faces)

    texts = (
        "--config text --groups 6 --data.text text,text_pair --data.targets label --data.task_column task "
        "--data.split_column split"
    )
    study("text", WITH_EMBEDDING, texts, *table("mixed_text.csv.gz"))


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
    studies = {folder.name: mtg.Comparison.load(folder) for folder in folders}
    contested = {name: study for name, study in studies.items() if study.verdict.advice.contest}
    for name, study in contested.items():
        print(_verdict_row(name, study))
    print()
    print(_row(["Data", *COLUMNS]))
    for name, study in contested.items():
        print(_loss_row(name, study))

    stored = pd.read_csv(CSV)
    others = stored[~stored["data"].isin(studies)]
    measured = pd.concat(study.runs.assign(data=name) for name, study in studies.items())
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
    training.add_argument("data", help="The folder that holds celeba/, nyuv2/ and tables/.")
    training.add_argument("out", help="The folder of the studies.")
    training.add_argument(
        "options", nargs=argparse.REMAINDER, help="Further options, such as --jobs 2, go to every study."
    )

    tables = commands.add_parser("table", help="Print the studies' tables.")
    tables.add_argument("out", type=Path, help="The folder of the studies.")
    tables.add_argument("--names", help="Only these, separated by commas.")

    arguments = parser.parse_args()
    if arguments.command == "compare":
        compare(arguments.data, arguments.out, arguments.options)
    else:
        report(arguments.out, arguments.names)


if __name__ == "__main__":
    main()
