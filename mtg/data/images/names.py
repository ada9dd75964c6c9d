"""Finding the images that a label table names."""

import logging
import posixpath
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from mtg.errors import InputError, unknown
from mtg.files.cells import place, texts, tidy

log = logging.getLogger(__name__)

_ROWS_SAMPLED = 2000


class ImageNames:
    """A cell gives an image's path below the root, or just its name. The suffix and the case may be off.

    With `below_top`, the path may also start below folders that hold all the images, as a zip file's often does.
    """

    def __init__(self, root: Path, names: Sequence[str], below_top: bool = True) -> None:
        self.root = root
        self._roots = [f"/{tidy(path.name)}/" for path in (root.absolute(), root.resolve())]
        tops = posixpath.commonprefix(list(names)).split("/")[:-1] if below_top else []
        if below_top:
            self._roots += [f"/{tidy(folder)}/" for folder in (root.stem, *tops)]
        self._exact = {
            tidy(name).split("/", depth)[-1]: name for depth in range(len(tops), -1, -1) for name in names
        }
        self._loose: dict[str, dict[str, None]] = {}
        for path, name in self._exact.items():
            folded = path.casefold()
            base = folded.rpartition("/")[2]
            for key in {folded, base, folded.rpartition(".")[0], base.rpartition(".")[0]}:
                self._loose.setdefault(key, {})[name] = None

    def matches(self, cell: str) -> list[str]:
        path = cell.replace("\\", "/").removeprefix("./")
        # The path may also start above the root.
        for candidate in (path, *(f"/{path}".rpartition(root)[2] for root in self._roots)):
            if candidate in self._exact:
                return [self._exact[candidate]]
            if found := self._loose.get(candidate.casefold()):
                return list(found)
        return []

    def find(self, cell: str) -> str | None:
        found = self.matches(cell)
        if len(found) > 1:
            raise InputError(
                f"{cell!r} may mean {found[0]} or {found[1]}. Write its whole path in the label table."
            )
        return found[0] if found else None

    def guess_column(self, table: pd.DataFrame, repeats: bool = False) -> str:
        """The column that names the most images. `repeats` allows for several rows an image."""
        sample = table.iloc[:: len(table) // _ROWS_SAMPLED + 1]

        def evidence(name: str) -> tuple[int, int]:
            # Row numbers would match 1.jpg and 2.jpg too, so names with a suffix go first.
            cells = texts(sample[name]).dropna().unique()
            like_labels = 2 * len(cells) <= sample[name].count()  # labels repeat, and names do not
            if like_labels and not repeats:
                return 0, 0
            found = [cell for cell in cells if self.matches(cell) and ("." in cell or not like_labels)]
            return sum("." in cell for cell in found), len(found)

        scores = {name: evidence(name) for name in table.columns}
        best, *others = sorted(scores, key=scores.__getitem__, reverse=True)
        # A few numbers may match by chance.
        if scores[best][0] == 0 and 2 * scores[best][1] <= len(sample):
            raise InputError(
                f"No column of {table.attrs['source']} names images in {self.root}. Check both paths, or name "
                "the column with --data.file_column."
            )
        if others and scores[others[0]] == scores[best]:
            raise InputError(f"Both {best!r} and {others[0]!r} name images. Choose with --data.file_column.")
        return best

    def of_rows(self, table: pd.DataFrame, file_column: str) -> list[str]:
        """The image of each of `rows_present`."""
        return [self.matches(cell)[0] for cell in texts(table[file_column])]

    def rows_present(
        self, table: pd.DataFrame, file_column: str, images: dict[str, None], repeats: bool = False
    ) -> pd.DataFrame:
        """The rows whose image exists. Their images are added to `images`, in order. `repeats` allows one twice."""
        if file_column not in table.columns:
            raise unknown("column", file_column, table.columns)
        cells = texts(table[file_column]).fillna("").tolist()
        found = [self.find(cell) for cell in cells]
        for position, name in enumerate(found):
            if name in images and not repeats:
                raise InputError(
                    f"{place(table[file_column], position)} lists {name} again. Keep one row an image."
                )
            if name:
                images[name] = None
        source, absent = table.attrs["source"], found.count(None)
        if absent == len(found):
            raise InputError(
                f"{self.root} holds none of the images in {source}, such as {cells[0]!r}. Check both paths."
            )
        if absent:
            log.warning(
                "Using the %s images present, of %s listed in %s. The first absent is %r.",
                f"{len(found) - absent:,}",
                f"{len(found):,}",
                source,
                cells[found.index(None)],
            )
        return table[[name is not None for name in found]]
