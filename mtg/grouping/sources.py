"""The groupings that a user names: as values, files, run folders or published ones."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from pandas.api.types import is_list_like

from mtg.errors import InputError
from mtg.grouping.grouping import Grouping
from mtg.grouping.published import NAMES, published_grouping

GroupingSource: TypeAlias = Grouping | Sequence[Sequence[str]] | str | Path
GroupingSources: TypeAlias = GroupingSource | Sequence[GroupingSource] | Mapping[str, GroupingSource]


def labelled_groupings(sources: GroupingSources, groups: Sequence[int]) -> dict[str, list[Grouping]]:
    """Load each source under a label of its own. A published grouping is taken at each K of `groups`."""
    loaded: dict[str, list[Grouping]] = {}
    for number, (name, source) in enumerate(_named(sources), 1):
        label, versions = _load(source, number, groups)
        label = name or label
        loaded[f"{label}-{number}" if label in loaded else label] = versions
    return loaded


def _named(groupings: Any) -> list[tuple[str | None, GroupingSource]]:
    """Each grouping, with the label that it was given."""
    if isinstance(groupings, Mapping):
        return list(groupings.items())
    sources = list(groupings) if is_list_like(groupings) else [groupings]
    is_one = any(is_list_like(source) and not all(map(is_list_like, source)) for source in sources)
    return [(None, source) for source in ([sources] if is_one else sources)]


def _load(source: GroupingSource, number: int, groups: Sequence[int]) -> tuple[str, list[Grouping]]:
    if isinstance(source, Grouping):
        return f"grouping-{number}", [source]
    if not isinstance(source, str | PathLike):
        if not (is_list_like(source) and all(map(is_list_like, source))):
            raise InputError(
                f"A grouping has a list of tasks for each model, as in [['a', 'b'], ['c']], found {source!r:.60}."
            )
        return f"grouping-{number}", [Grouping([list(map(str, group)) for group in source])]
    if str(source).lower() in NAMES and not Path(source).exists():
        return f"published-{str(source).lower()}", [
            published_grouping(str(source), count) for count in groups
        ]
    path = Path(source).expanduser()
    if not path.exists():
        raise InputError(f"The grouping {source} is no file, no run folder, and none of {', '.join(NAMES)}.")
    label = path.resolve().name if path.is_dir() else path.stem
    # These labels are left to the methods that a study commonly runs beside it.
    return f"given-{label}" if label in ("mtl", "stl", "random", "stch-set") else label, [Grouping.load(path)]
