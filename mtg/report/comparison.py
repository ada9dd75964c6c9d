"""What `mtg.compare` returns: a study's numbers, with their words and their display."""

from functools import cached_property
from pathlib import Path

from mtg.report.advice import headline
from mtg.report.phrases import counted
from mtg.report.verdict import sentences
from mtg.studies.entries import read_study
from mtg.studies.study import Study


class Comparison(Study):
    """What `mtg compare` or `mtg evaluate` has measured so far.

    `sentences` says what to deploy and why, `verdict` holds that as data, and `runs`, `summary` and `tasks`
    are DataFrames. Get one from `mtg.compare`, `mtg.evaluate` or `Comparison.load`.

    >>> import mtg, tempfile
    >>> quick = {"data": {"train": 64}, "trainer": {"max_epochs": 1, "enable_progress_bar": False}}
    >>> with tempfile.TemporaryDirectory() as out:
    ...     comparison = mtg.compare(methods=["mtl"], seeds=[0], out=out, **quick)
    >>> comparison.summary[["method", "groups", "seeds"]].values.tolist()
    [['mtl', 1, 1]]
    >>> comparison.verdict.advice.run.folder.name
    'mtl-k1-seed0'

    Args:
        folder: Where the study is stored.
        entries: The finished runs, gathered by label and K.
        unfinished: The runs that failed or are pending. No table counts them.
    """

    @classmethod
    def load(cls, folder: Path | str) -> "Comparison":
        """Read a study, finished or not, as in `Comparison.load("runs/study")`.

        Args:
            folder: The `out` of `compare` or `evaluate`.

        Raises:
            InputError: If it holds no study, or runs on different data.
        """
        path = Path(folder).expanduser()
        return cls(path, *read_study(path))

    @cached_property
    def sentences(self) -> dict[str, str]:
        """The verdict in plain words, by topic. The first, "Answer", says what to deploy."""
        return sentences(self)

    def __repr__(self) -> str:
        runs = counted(sum(len(entry.runs) for entry in self.entries), "run")
        unfinished = f", {len(self.unfinished)} unfinished" if self.unfinished else ""
        return f"<Comparison of {runs}{unfinished} in {str(self.folder)!r}. {headline(self)}>"

    def _repr_html_(self) -> str:
        from mtg.report.page import notebook_display  # matplotlib is slow to import

        return notebook_display(self)
