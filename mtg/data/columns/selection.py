"""Choosing columns by name or glob."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

from mtg.errors import unknown
from mtg.files.cells import setting_text, tidy


def select(wanted: str | Sequence[str], known: Sequence[str], what: str) -> list[str]:
    """The names that `wanted` picks, in its order, each once. A string is a comma-separated list.

    The case may be off, where that leaves no doubt.

    >>> select("c, a*", ["a1", "a2", "b", "c"], "column")
    ['c', 'a1', 'a2']
    """
    exact = set(known)
    if isinstance(wanted, str):
        wanted = [wanted] if tidy(wanted) in exact else wanted.split(",")
    chosen = []
    for pattern in filter(None, map(tidy, wanted)):
        matches = [pattern] if pattern in exact else [name for name in known if fnmatchcase(name, pattern)]
        if not matches:
            matches = [name for name in known if fnmatchcase(name.casefold(), pattern.casefold())]
            matches = matches if len(set(map(str.casefold, matches))) == len(matches) else []
        if not matches:
            raise unknown(what, pattern, known)
        chosen += matches
    return list(dict.fromkeys(chosen))


def patterns_of(wanted: str | Sequence[str | None] | None) -> list[str]:
    """All that a setting may name, before the columns are known. A name may hold a comma."""
    given = [wanted, *wanted.split(",")] if isinstance(wanted, str) else wanted or []
    return [tidy(pattern) for pattern in given if pattern]


def by_name(settings: Mapping[Any, Any], known: Sequence[str], what: str) -> dict[str, str]:
    """Each name's setting, from settings by name or glob. A later one wins.

    >>> by_name({"a*": "x", "a2": True}, ["a1", "a2", "b"], "column")
    {'a1': 'x', 'a2': 'yes'}
    """
    # YAML reads a key of digits as a number.
    return {
        name: setting_text(value)
        for pattern, value in settings.items()
        for name in select([str(pattern)], known, what)
    }
