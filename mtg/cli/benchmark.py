"""`mtg benchmark`: the few-for-many problems of Lin et al., beside the published results."""

from pathlib import Path
from typing import Any

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table

from mtg.cli.parsing import Parser, comma_list
from mtg.files.storage import FORMAT, to_json, write_text
from mtg.problems.benchmark import choose_settings, compare_methods
from mtg.problems.methods import METHODS

_FOOTNOTE_SIGNS = {"not reproduced": "*", "misprinted": "?"}
_FOOTNOTES = {
    "not reproduced": "* For reference only: on this form, the paper's recipe does not reproduce the paper.",
    "misprinted": "? As printed in the paper, where it looks like a misprint.",
}


def run_benchmark(arguments: list[str]) -> None:
    """Run the solver's methods on one of the paper's problems, and print a table or JSON."""
    options = _parser().parse_args(arguments)
    settings = choose_settings(
        options.problem, options.objectives, options.solutions, options.noise, options.form
    )
    methods = list(METHODS) if options.method == "all" else comma_list(options.method, str, "--method")
    out = None if options.out is None else Path(options.out)
    rows = compare_methods(
        settings,
        methods,
        recipe=options.recipe,
        runs=options.runs,
        seed=options.seed,
        steps=options.steps,
        folder=None if out is None else out / "trials",
    )
    if out is not None:
        table = pd.DataFrame(rows).assign(format=FORMAT)
        write_text(out / "benchmark.csv", table.to_csv(index=False))
    if options.json:
        single_row = rows[0] if len(rows) == 1 else {}
        print(to_json(single_row | {"results": rows}), end="")
    else:
        _print_table(rows)


def _parser() -> Parser:
    parser = Parser(
        "benchmark",
        "Solve a few-for-many problem of Lin et al. With --objectives and --solutions it runs one setting, "
        "and otherwise every published setting that matches.",
    )
    add = parser.add_argument
    add("problem", help="convex, mixed-linear or mixed-nonlinear.")
    add("--objectives", type=int, help="m, the number of objectives.")
    add("--solutions", type=int, help="K, the number of solutions.")
    add("--noise", type=float, help="σ of the mixed problems; 0.1 in a single setting.")
    add("--method", default="stch-set", help=f"all, or a list out of {', '.join(METHODS)}.")
    add("--runs", type=int, default=50, help="Independent runs, each on its own instance.")
    add("--seed", type=int, default=0, help="Sets the instances and the starts.")
    add("--recipe", default="default", help="default, or paper.")
    add("--form", default="code", help="The problem as in the authors' code, or as in their text.")
    add("--steps", type=int, help="Gradient steps, in place of the recipe's.")
    add("--out", help="A folder for benchmark.csv and finished trials. The same command resumes from it.")
    add("--json", action="store_true", help="Print JSON in place of a table.")
    return parser


def _print_table(rows: list[dict[str, Any]]) -> None:
    first = rows[0]
    print(
        f"{first['problem']} ({first['form']} form), {first['recipe']} recipe, {first['steps']:,} steps: "
        f"mean ± s.d. of {first['runs']} runs"
    )
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading in ("m", "K", "σ", "method", "worst", "published", "average", "published"):
        table.add_column(heading, no_wrap=True)
    for row in rows:
        noise = "" if row["noise"] is None else f"{row['noise']:g}"
        table.add_row(
            str(row["objectives"]),
            str(row["solutions"]),
            noise,
            row["method"],
            _measured_cell(row, "worst"),
            _published_cell(row, "worst"),
            _measured_cell(row, "average"),
            _published_cell(row, "average"),
        )
    Console(width=200).print(table)  # a narrow terminal wraps the line, and cuts no number short
    _print_footnotes(rows)


def _print_footnotes(rows: list[dict[str, Any]]) -> None:
    if any(row["worst_mark"] for row in rows):
        print("(+), (=), (-): better than, level with, worse than stch-set (Wilcoxon rank-sum, p < 0.05).")
    for status, line in _FOOTNOTES.items():
        if any(row["published_status"] == status for row in rows):
            print(line)
    if any(row["published_status"] for row in rows):
        print("Published: Lin et al., arXiv:2405.19650, mean of 50 runs.")


def _measured_cell(row: dict[str, Any], name: str) -> str:
    deviation = row[f"{name}_sd"]
    mark = row[f"{name}_mark"]
    cell = f"{row[name]:.3g}"
    if deviation is not None:
        cell += f" ± {deviation:.2g}"
    if mark:
        cell += f" ({mark})"
    return cell


def _published_cell(row: dict[str, Any], name: str) -> str:
    published = row[f"published_{name}"]
    if published is None:
        return ""
    sign = _FOOTNOTE_SIGNS.get(row["published_status"], "")
    return f"{published:g}{sign}"
