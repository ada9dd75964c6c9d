"""Which of a binary task's two classes is the positive one."""

import re

from mtg.data.tabular.column import TRUTH, label_of
from mtg.errors import unknown

_NEGATIVE = re.compile(
    r"no?|non|nein|nee|nej|nei|nie|ne|não|nao|hayır|нет|否|いいえ|f|false|falsch|faux|falso|off|-|neg|"
    r"negati(ve?|f|vo)|absent|none|normal|healthy|control|benign|other|(no|not|non|without)[ _-].*"
)
_NEGATION = r"(in|im|ir|il|un|non|not|no|dis|nicht|kein)[ _-]?"


def negative_first(name: str, classes: tuple[str, ...]) -> tuple[str, ...]:
    """Two sorted classes, swapped if the later is plainly the negative one.

    >>> negative_first("y", ("active", "inactive")), negative_first("y", ("cat", "dog"))
    (('inactive', 'active'), ('cat', 'dog'))
    """

    def negativity(label: str, other: str) -> tuple[bool, bool, bool]:
        negated = re.fullmatch(_NEGATION + re.escape(other), label)
        return bool(negated), other == name.casefold(), bool(_NEGATIVE.fullmatch(label))

    first, last = (label.casefold() for label in classes)
    return classes[::-1] if negativity(last, first) > negativity(first, last) else classes


def positive_last(name: str, classes: tuple[str, ...], positive: str) -> tuple[str, ...]:
    """The classes, with the user's choice last. A yes/no task has none, unless "no" is the choice."""
    wanted = label_of(positive)
    if not classes and wanted in TRUTH:
        return () if TRUTH[wanted] else ("yes", "no")
    if wanted not in classes:
        raise unknown(f"class of {name!r} in data.positive:", positive, classes or ("yes", "no"))
    return classes if classes[-1] == wanted else classes[::-1]
