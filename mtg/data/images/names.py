"""Finding the image that a label table's cell names."""

from collections.abc import Sequence
from pathlib import Path

from mtg.errors import InputError
from mtg.files.cells import tidy


class ImageNames:
    """A cell gives an image's path below the root, or just its name. The suffix and the case may be off."""

    def __init__(self, root: Path, names: Sequence[str]) -> None:
        self._roots = {f"/{tidy(path.name)}/" for path in (root.absolute(), root.resolve())}
        self._exact = {tidy(name): name for name in names}
        self._loose: dict[str, list[str]] = {}
        for path, name in self._exact.items():
            folded = path.casefold()
            base = folded.rpartition("/")[2]
            for key in {folded, base, folded.rpartition(".")[0], base.rpartition(".")[0]}:
                self._loose.setdefault(key, []).append(name)

    def matches(self, cell: str) -> list[str]:
        path = cell.replace("\\", "/").removeprefix("./")
        # The path may also start above the root.
        for candidate in (path, *(f"/{path}".rpartition(root)[2] for root in self._roots)):
            if candidate in self._exact:
                return [self._exact[candidate]]
            if found := self._loose.get(candidate.casefold()):
                return found
        return []

    def find(self, cell: str) -> str | None:
        found = self.matches(cell)
        if len(found) > 1:
            raise InputError(
                f"{cell!r} may mean {found[0]} or {found[1]}. Write its whole path in the label table."
            )
        return found[0] if found else None
