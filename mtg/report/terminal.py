"""Reports for standard output. Users' text is never read as markup."""

import shlex
import sys
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

import rich.table
from rich import box
from rich.console import Console, Group, RenderableType
from rich.text import Text

from mtg.errors import listed
from mtg.files import paths
from mtg.grouping import Grouping
from mtg.report import advice, run_summary, study_summary
from mtg.report.phrases import counted, number
from mtg.report.published import published_table
from mtg.report.table import TextTable, printable
from mtg.report.verdict import findings
from mtg.studies.ranking import Ranking
from mtg.studies.stored import StoredRun
from mtg.studies.study import Study

_MOST_ROWS = 60
_WEAKEST_ROWS = 15
_FEW_GROUPS = 6
_LEADERS = 3
_COLUMN_GAP = 2
_LONGEST_NAME = 32  # a longer one wraps
_PLAIN = str.maketrans({"±": "+-", "²": "2", "–": "-", "−": "-", "─": "-", "Δ": "d", "×": "x"})


def print_run(run: StoredRun, folder: Path) -> None:
    most = _MOST_ROWS if len(run.tasks) <= _MOST_ROWS else _WEAKEST_ROWS
    why, command = run_summary.next_step(run, shlex.quote(str(folder)))
    blocks = [
        _text(run_summary.headline(run), "bold"),
        _text(run_summary.outcome(run)),
        _groups(run.grouping),
        _pairs(run_summary.reads(run)),
        run_summary.group_count_table(run),
        *run_summary.task_tables(run, most, "report.html has more."),
        _pairs(run_summary.facts(run)),
        published_table([run]),
        _pairs(run_summary.findings(run)),
        _text(why),
    ]
    _print(blocks, last_line=f"  {printable(command)}\n")


def print_ranking(ranking: Ranking, groupings: Mapping[str, Grouping], sources: Mapping[str, str]) -> None:
    """Print the groupings by their scores, and the command that trains the leaders. Both mappings are by label."""
    scores = {label: ranking.score(grouping) for label, grouping in groupings.items()}
    ranked = sorted(scores, key=scores.__getitem__, reverse=True)
    columns: dict[str, list] = {
        "Grouping": ranked,
        "K": [len(groupings[label].groups) for label in ranked],
        "Score": [number(scores[label], "+.3f") for label in ranked],
    }
    own = ranking.score(ranking.run.grouping)
    note = f"Higher is better, and chance gives 0. The run's own groups have {own:+.3f}."
    if len(set(columns["K"])) > 1:
        note += " The score leaves out that more models have more room, so compare groupings of one K."
    if any(any(grouping.also_trains) for grouping in groupings.values()):
        note += " It leaves out `also_trains`."
    answer = f"{ranked[0]} is estimated to be the best. No grouping was trained."
    if ranking.why_alike:
        answer = f"These will hardly differ, so the estimate below is mostly noise. {ranking.why_alike}"
    leaders = [sources[label] for label in ranked[:_LEADERS]]
    command = f"mtg evaluate --config {shlex.quote(str(ranking.run.folder / paths.CONFIG))} "
    command += f"--grouping {shlex.quote(','.join(leaders))} --baselines mtl,random"
    if ranking.run.had_data_object:
        command = f"mtg.evaluate(..., groupings={leaders}, baselines=['mtl', 'random'])"
    next_step = "Training them will probably end in a tie:" if ranking.why_alike else "To train the leaders:"
    table = TextTable.of("Estimated ranking", columns, note)
    _print([_text(answer, "bold"), table, _text(next_step)], last_line=f"  {printable(command)}\n")


def print_study(study: Study) -> None:
    answer, verdict = _text(advice.headline(study), "bold"), _pairs(findings(study))
    if not study.entries:
        return _print([answer, verdict])
    shown, few_tasks = advice.shown_grouping(study), len(study.entries[0].first.tasks) <= _MOST_ROWS
    tasks = study_summary.task_tables_by_size(study) if few_tasks else []
    groups = [_text(f"The groups of {shown.name}, {shown.remark}:"), _groups(shown.grouping)] if shown else []
    is_advised = not study.verdict.advice.choice.is_baseline
    blocks = [
        answer,
        _text(advice.reasons(study)),
        _text(cautions) if (cautions := advice.cautions(study)) else None,
        *(groups if is_advised else []),
        *study_summary.summary_tables(study, narrow=True),
        *(part for table in tasks for part in _narrow_parts(table)),
        None if tasks else _text("tasks.csv has each task's results."),
        published_table(study_summary.stored_runs(study)),
        *([] if is_advised else groups),
        verdict,
    ]
    return _print(blocks)


def print_study_briefly(study: Study) -> None:
    """One screen: the advice, a table, the groups, and where the rest is."""
    if not study.entries:
        return print_study(study)
    blocks: list[RenderableType | TextTable | None] = [
        Text.assemble(_text(advice.headline(study), "bold"), " ", _text(advice.reasons(study))),
        _text(cautions) if (cautions := advice.cautions(study)) else None,
        study_summary.brief_table(study),
    ]
    if (shown := advice.shown_grouping(study)) and (groups := _groups(shown.grouping, _FEW_GROUPS)):
        blocks.append(Group(_text(f"The groups of {shown.name}, {shown.remark}:"), groups))
    folder = printable(study.folder)
    return _print(
        blocks,
        f"\nThe page is {Path(folder) / paths.PAGE}. To print more: mtg report {shlex.quote(folder)}\n",
    )


def _groups(grouping: Grouping, most: int = _MOST_ROWS) -> RenderableType | None:
    names = listed if sum(map(len, grouping.groups)) > most else ", ".join
    lines = {
        f"Group {model}": (names(group) or "unused") + (f" (also trains on {names(extra)})" if extra else "")
        for model, (group, extra) in enumerate(
            zip(grouping.groups[:most], grouping.also_trains, strict=False)
        )
    }
    if (hidden := len(grouping.groups) - most) > 0:
        lines["..."] = f"and {counted(hidden, 'more group')}"
    return _pairs(lines)


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text), style, overflow="fold")


def _pairs(pairs: Mapping[str, str]) -> RenderableType | None:
    grid = rich.table.Table.grid(padding=(0, 2))
    for name, value in pairs.items():
        grid.add_row(_text(name, "bold"), _text(value))
    return grid if pairs else None


def _narrow_parts(table: TextTable) -> list[TextTable]:
    """Cut a table into as many as the terminal needs. Each repeats the names in the first column."""
    widths = [max(map(len, cells)) + _COLUMN_GAP for cells in zip(table.columns, *table.rows, strict=True)]
    room = _console().width - min(widths[0], _LONGEST_NAME)
    parts: list[list[int]] = [[]]
    for column in range(1, len(widths)):
        if parts[-1] and sum(widths[other] for other in [*parts[-1], column]) > room:
            parts.append([])
        parts[-1].append(column)
    return [
        replace(
            table,
            title=f"{table.title}, continued" if number else table.title,
            columns=[table.columns[column] for column in [0, *part]],
            rows=[[row[column] for column in [0, *part]] for row in table.rows],
        )
        for number, part in enumerate(parts)
    ]


def _console() -> Console:
    console = Console(file=sys.stdout, force_jupyter=False)
    console.width = max(70, min(console.width, 110))
    return console


def _laid_out(table: TextTable) -> list[RenderableType]:
    grid = rich.table.Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    grid.add_column(_text(table.columns[0]))
    for position, name in enumerate(table.columns[1:], 1):
        widest = max(len(row[position]) for row in table.rows)
        # Names may wrap, in the first column and in the headings, but a number is never cut.
        grid.add_column(_text(name), justify="right", no_wrap=len(name) <= max(widest, 14), min_width=widest)
    for position, row in enumerate(table.rows):
        grid.add_row(*map(_text, row), style="bold" if position == table.best else None)
    return [_text(table.title, "bold"), grid, *([_text(table.note, "dim")] if table.note else [])]


def _print(blocks: Iterable[RenderableType | TextTable | None], last_line: str = "") -> None:
    """`last_line` is never wrapped, so that it can be pasted."""
    console = _console()
    with console.capture() as capture:
        for position, block in enumerate(block for block in blocks if block is not None):
            if position:
                console.line()
            for part in _laid_out(block) if isinstance(block, TextTable) else [block]:
                console.print(part)
    text = "".join(f"{line.rstrip()}\n" for line in capture.get().splitlines()) + last_line
    encoding = console.encoding
    if not encoding.startswith("utf"):
        text = text.translate(_PLAIN).encode(encoding, "backslashreplace").decode(encoding)
    sys.stdout.write(text)
