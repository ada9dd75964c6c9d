"""A comparison's tables as CSV, Markdown and LaTeX. Users' text stays text in each."""

import re
from pathlib import Path

import pandas as pd

from mtg.files.spreadsheet import to_csv
from mtg.files.storage import write_text
from mtg.grouping.published import SOURCE
from mtg.report import advice
from mtg.report.published import caveat, published_rows, published_table
from mtg.report.study_summary import stored_runs, summary_tables, task_tables_by_size
from mtg.report.table import TextTable, printable
from mtg.report.verdict import findings
from mtg.studies.study import Study

_MOST_TASKS = 40  # what a printed page holds; tasks.csv has any number
_MARKDOWN_MARKS = re.compile(r"[\\`*\[\]<>|$&~#@]|(?<![^\W_])_|_(?![^\W_])|:(?=\S)")
_LATEX = str.maketrans(
    {mark: f"\\{mark}" for mark in "#$%&_{}"}
    | {mark: f"{{{mark}}}" for mark in "[]*"}  # after \\, they would be its arguments
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': "''",
        "±": r"$\pm$",
        "Δ": r"$\Delta$",
        "°": r"$^\circ$",
        "×": r"$\times$",
        "²": "$^2$",
        "–": "--",
        "−": "$-$",
    }
)


def write_exports(study: Study, folder: Path) -> None:
    write_text(folder / "comparison.csv", to_csv(study.runs))
    write_text(folder / "tasks.csv", to_csv(study.tasks))
    write_text(folder / "summary.csv", to_csv(_summary_with_published(study)))
    tables = _tables(study) if study.entries else []
    reasons = f"{advice.reasons(study)} {advice.cautions(study)}".strip()
    answer = f"**{_markdown_text(advice.headline(study))}** {_markdown_text(reasons)}\n"
    verdict = [f"**{topic}.** {_markdown_text(text)}\n" for topic, text in findings(study).items()]
    write_text(folder / "summary.md", "\n".join([answer, *map(markdown, tables), *verdict]))
    write_text(folder / "summary.tex", "\n".join([r"% Needs \usepackage{booktabs}", *map(latex, tables)]))


def markdown(table: TextTable) -> str:
    rows = [[_markdown_text(cell) for cell in row] for row in [table.columns, *table.rows]]
    rows.insert(1, [":--", *["--:"] * (len(table.columns) - 1)])
    lines = [f"### {table.title}", "", *(f"| {' | '.join(row)} |" for row in rows)]
    return "\n".join([*lines, *(["", _markdown_text(table.note)] if table.note else []), ""])


def latex(table: TextTable) -> str:
    header, *rows = [" & ".join(map(_latex_cell, row)) + r" \\" for row in [table.columns, *table.rows]]
    caption = f"{table.title}. {table.note}".strip().translate(_LATEX)
    lines = [
        r"\begin{table}",
        r"\centering\small",
        rf"\caption{{{caption}}}",
        rf"\begin{{tabular}}{{l{'r' * (len(table.columns) - 1)}}}",
        *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule"),
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _tables(study: Study) -> list[TextTable]:
    runs = stored_runs(study)
    by_task = task_tables_by_size(study) if len(runs[0].tasks) <= _MOST_TASKS else []
    return [table for table in (*summary_tables(study), *by_task, published_table(runs)) if table]


def _summary_with_published(study: Study) -> pd.DataFrame:
    """Published results get rows and columns of their own, so that no formula mixes them with ours."""
    runs, measured = stored_runs(study), study.summary.assign(source="measured")
    if not (rows := published_rows(runs)):
        return measured
    published = pd.DataFrame(rows).set_index(["method", "groups"]).add_prefix("published_").reset_index()
    published["source"] = f"published: {SOURCE}. {caveat(runs)}"
    return pd.concat([measured.astype({"seeds": "Int64"}), published], ignore_index=True)


def _markdown_text(text: str) -> str:
    return _MARKDOWN_MARKS.sub(lambda mark: f"\\{mark[0]}", printable(text))


def _latex_cell(cell: str) -> str:
    return re.sub(r"^-(?=\d)", "$-$", cell.translate(_LATEX))
