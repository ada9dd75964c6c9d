"""Finding the files that a label table names."""

import logging
import posixpath
import re
from collections.abc import Sequence

import pandas as pd

from mtg.data.folders.store import Store
from mtg.errors import InputError, unknown
from mtg.files.cells import place, texts, tidy

log = logging.getLogger(__name__)

_ROWS_SAMPLED = 2000
_UPLOADED = re.compile(r"^.*\bupload/\d+/[0-9a-f]{8}-")  # what Label Studio puts before a name


class FileNames:
    """A cell gives a file's path below the root, or just its name. The suffix and the case may be off.

    With `below_top`, the path may also start below folders that hold all the files, as a zip file's often does.
    """

    def __init__(self, store: Store, names: Sequence[str], below_top: bool = True) -> None:
        self.root, self._noun, root = store.path, store.file_type.noun, store.path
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
        below_roots = (f"/{path}".rpartition(root)[2] for root in self._roots)
        for candidate in (path, *below_roots, _UPLOADED.sub("", path)):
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
        """The column that names the most files. `repeats` allows for several rows a file."""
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
                f"No column of {table.attrs['source']} names {self._noun}s in {self.root}. Check both paths, or name "
                "the column with --data.file_column."
            )
        if others and scores[others[0]] == scores[best]:
            raise InputError(
                f"Both {best!r} and {others[0]!r} name {self._noun}s. Choose with --data.file_column."
            )
        return best

    def rows_present(
        self, table: pd.DataFrame, file_column: str, present: dict[str, None], repeats: bool = False
    ) -> tuple[pd.DataFrame, list[str]]:
        """The rows whose file exists, and those files, which are added to `present`. `repeats` allows one twice."""
        if file_column not in table.columns:
            raise unknown("column", file_column, table.columns)
        cells = texts(table[file_column]).fillna("").tolist()
        found = [self.find(cell) for cell in cells]
        for position, name in enumerate(found):
            if name in present and not repeats:
                raise InputError(
                    f"{place(table[file_column], position)} lists {name} again. Keep one row for each {self._noun}."
                )
            if name:
                present[name] = None
        source, absent = table.attrs["source"], found.count(None)
        if absent == len(found):
            raise InputError(
                f"{self.root} holds none of the {self._noun}s in {source}, such as {cells[0]!r}. Check both paths."
            )
        if absent:
            log.warning(
                "Using the %s %ss present, of %s listed in %s. The first absent is %r.",
                f"{len(found) - absent:,}",
                self._noun,
                f"{len(found):,}",
                source,
                cells[found.index(None)],
            )
        return table[[name is not None for name in found]], [name for name in found if name]
