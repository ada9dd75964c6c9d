"""The page: one HTML file, with no script and no request to any server."""

import base64
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from mtg.files import paths
from mtg.report import advice, run_summary, study_summary
from mtg.report.advice import NamedGrouping, seeds_remark
from mtg.report.phrases import counted, number
from mtg.report.plots.affinity import affinity_plot
from mtg.report.plots.methods import method_plots
from mtg.report.plots.plot import COLOURS, Plot
from mtg.report.plots.tasks import against_constant, loss_matrix, margins
from mtg.report.plots.training import training_plots
from mtg.report.published import published_groupings, published_table
from mtg.report.table import printable
from mtg.report.verdict import findings
from mtg.studies.stored import StoredRun
from mtg.studies.study import Study
from mtg.studies.verdict import typical_grouping

_MOST_TASKS = 1000
_MOST_EXAMPLES, _MOST_MAPS = 6, 8
_MOST_BYTES = 4_000_000  # no further example is added beyond this

Captioned = tuple[str, str]


def render(subject: StoredRun | Study) -> str:
    figures = {plot.name: (plot, Markup(plot.inline_svg())) for plot in plots(subject)}
    name, content = ("study", _study(subject)) if isinstance(subject, Study) else ("run", _run(subject))
    return _template(name).render(content, figures=figures)


def notebook_display(study: Study) -> str:
    """The advice, the summary and the figures, as a fragment of HTML."""
    tables = study_summary.summary_tables(study) if study.entries else []
    return _template("notebook").render(
        _answer(study), tables=tables, folder=study.folder
    ) + notebook_figures(study)


def notebook_figures(subject: StoredRun | Study) -> str:
    return _template("notebook_figures").render(plots=plots(subject))


def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mtg.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if isinstance(value, Markup) else printable(value),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(colours=COLOURS, counted=counted)
    return environment.get_template(f"{name}.html")


def plots(subject: StoredRun | Study) -> list[Plot]:
    if isinstance(subject, StoredRun):
        if subject.refit_of:
            return []
        firmness = [margins(subject)] if subject.margins.query("judged")["loss"].notna().any() else []
        why = [] if subject.affinities is None else [affinity_plot(subject, subject.affinities)]
        return [*why, loss_matrix(subject), *firmness, *training_plots(subject), *against_constant(subject)]
    from mtg.report.plots.evidence import evidence_plots  # a run's page does without SciPy

    return [*method_plots(subject), *evidence_plots(subject)] if subject.entries else []


def _run(run: StoredRun) -> dict[str, Any]:
    return {
        "data": run_summary.data_name(run),
        "setting": run_summary.setting(run),
        "headline": run_summary.headline(run),
        "reasons": run_summary.outcome(run),
        "cautions": "",
        "facts": run_summary.facts(run),
        "grouping": run.grouping,
        "findings": run_summary.findings(run),
        "no_affinities": run.why_no_affinities if run.affinities is None else "",
        "reads": run_summary.reads(run),
        "saliency": saliency(run),
        "group_count": run_summary.group_count_table(run),
        "next_step": run_summary.next_step(run, "RUN"),
        "task_tables": run_summary.task_tables(run, _MOST_TASKS, "results.json has them all.", margins=True),
        "threshold_tables": run_summary.threshold_tables(run, _MOST_TASKS),
        "samples": samples(run),
        "published": None if run.refit_of else published_table([run]),
        "published_groupings": [
            NamedGrouping(name, "published", grouping) for name, grouping in published_groupings(run).items()
        ],
    }


def _answer(study: Study) -> dict[str, str]:
    return {
        "headline": advice.headline(study),
        "reasons": advice.reasons(study),
        "cautions": advice.cautions(study),
    }


def _study(study: Study) -> dict[str, Any]:
    content: dict[str, Any] = {**_answer(study), "findings": findings(study)}
    if not study.entries:
        return content | {"data": "", "setting": "", "shown": None, "is_advised": False, "summaries": []}
    return content | {
        "data": run_summary.data_name(study.entries[0].first),
        "setting": study_summary.setting(study),
        "shown": advice.shown_grouping(study),
        "is_advised": not study.verdict.advice.choice.is_baseline,
        "summaries": study_summary.summary_tables(study),
        "chance": study_summary.chance_table(study),
        "trust": study_summary.trust_table(study),
        "task_tables": study_summary.task_tables_by_size(study),
        "published": published_table(study_summary.stored_runs(study)),
        "groupings": _groupings_by_size(study),
    }


def _groupings_by_size(study: Study) -> dict[int, list[NamedGrouping]]:
    """At each K, our best grouping that is not a published one, then the published ones."""
    by_size: dict[int, list[NamedGrouping]] = {}
    for entry in sorted(study.verdict.ranking, key=lambda entry: entry.groups):
        if entry.is_baseline or entry.label.startswith("published-") or entry.groups in by_size:
            continue
        ours, _ = typical_grouping(entry)
        by_size[entry.groups] = [NamedGrouping(entry.label, seeds_remark(entry, ours), ours)] + [
            NamedGrouping(name, f"published; agreement {number(ours.agreement(theirs), '.2f')}", theirs)
            for name, theirs in published_groupings(entry.first).items()
        ]
    return by_size if sum(map(len, by_size.values())) > 1 else {}


def samples(run: StoredRun) -> list[list[list[Captioned]]]:
    """For each example: its image, then each task's true and predicted maps, as captions and data URLs."""
    files, tasks = {path.stem: path for path in (run.folder / paths.SAMPLES).glob("*.png")}, run.tasks
    numbers = [stem.removesuffix("-image") for stem in files if stem.endswith("-image")]
    examples, size = [], 0
    for example in sorted(filter(str.isdecimal, numbers), key=int)[:_MOST_EXAMPLES]:
        blocks = [[("Image", _data_url(files[f"{example}-image"]))]]
        for index, task in enumerate(tasks):
            maps = {side: files.get(f"{example}-{index}-{side}") for side in ("true", "predicted")}
            if any(maps.values()) and len(blocks) <= _MOST_MAPS:
                blocks.append([(f"{task}, {side}", _data_url(path)) for side, path in maps.items() if path])
        examples.append(blocks)
        size += sum(len(url) for block in blocks for _, url in block)
        if size > _MOST_BYTES:
            break
    return examples


def saliency(run: StoredRun) -> dict[int, list[str]]:
    """Give each group's saliency maps as data URLs."""
    by_group = {
        group: sorted((run.folder / paths.READS).glob(f"{group}-*.png"))
        for group in range(run.results["groups"])
    }
    return {group: list(map(_data_url, files)) for group, files in by_group.items() if files}


def _data_url(path: Path) -> str:
    return f"data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}"
