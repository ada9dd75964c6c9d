"""The reports of a folder, which holds a run or a study."""

from collections.abc import Sequence
from pathlib import Path

from mtg.errors import InputError, unknown
from mtg.files import paths
from mtg.files.storage import write_text
from mtg.grouping.sources import labelled_groupings
from mtg.report.comparison import Comparison
from mtg.report.exports import write_exports
from mtg.report.terminal import print_ranking, print_run, print_study
from mtg.studies.ranking import Ranking
from mtg.studies.stored import StoredRun

_FIGURE_FORMATS = ("svg", "pdf")


def write_report(folder: Path | str) -> Path:
    """Write `report.html`, and return its path. A study also gets its tables as CSV, Markdown and LaTeX.

    Example::

        run = mtg.fit(trainer={"max_epochs": 1})
        page = mtg.write_report(run.folder)

    Args:
        folder: The folder of a finished run, or of a study.
    """
    from mtg.report.page import render  # matplotlib is slow to import

    folder = Path(folder)
    subject = _load(folder)
    if isinstance(subject, Comparison):
        write_exports(subject, folder)
    write_text(folder / paths.PAGE, render(subject))
    return folder / paths.PAGE


def print_report(folder: Path | str) -> None:
    """Print a run's groups and results, or a study's advice, tables and verdict.

    Example::

        from mtg.report import print_report

        print_report(mtg.fit(trainer={"max_epochs": 1}).folder)

    Args:
        folder: The folder of a finished run, or of a study.
    """
    subject = _load(Path(folder))
    if isinstance(subject, Comparison):
        print_study(subject)
    else:
        print_run(subject, Path(folder))


def save_figures(folder: Path | str, suffix: str = "svg") -> list[Path]:
    """Save each figure of the page in the folder's `figures/`, and return their paths.

    Example::

        from mtg.report import save_figures

        paths = save_figures(mtg.fit(trainer={"max_epochs": 1}).folder, "pdf")

    Args:
        folder: The folder of a finished run, or of a study.
        suffix: The format, "svg" or "pdf".
    """
    from mtg.report.page import plots

    if suffix not in _FIGURE_FORMATS:
        raise unknown("figure format", suffix, _FIGURE_FORMATS)
    return [plot.save(Path(folder) / "figures", suffix) for plot in plots(_load(Path(folder)))]


def print_scores(folder: Path, sources: Sequence[str]) -> None:
    """Print the estimated ranking of these groupings of a run's tasks."""
    run = _load(folder)
    if isinstance(run, Comparison):
        raise InputError(f"{folder} holds a study. Give the folder of one of its runs of stch-set.")
    ranking = Ranking(run)
    groupings = {
        label: found for label, (found,) in labelled_groupings(sources, [run.results["groups"]]).items()
    }
    for source, grouping in zip(sources, groupings.values(), strict=True):
        try:
            grouping.check(run.tasks)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
    print_ranking(ranking, groupings, dict(zip(groupings, sources, strict=True)))


def _load(folder: Path) -> StoredRun | Comparison:
    if (folder / paths.STUDY).exists():
        return Comparison.load(folder)
    if (folder / paths.RESULTS).exists():
        return StoredRun.load(folder)
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give the folder of a run or of a comparison.")
    if not folder.exists():
        raise InputError(f"{folder} does not exist. Give the folder of a run or of a comparison.")
    if (folder / paths.CONFIG).exists():
        raise InputError(f"The run in {folder} has not finished. Repeat its command with --resume.")
    raise InputError(
        f"{folder} holds neither results.json nor study.json. Give the --out of a run or a comparison."
    )
