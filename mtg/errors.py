"""The error that a user can fix, and the messages that recur."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType

_MOST_NAMES_LISTED = 12


class InputError(ValueError):
    """A fault in the user's files or settings. Its message names the cause and the fix.

    >>> issubclass(InputError, ValueError)
    True
    """


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest match.

    >>> str(unknown("method", "smo", ["som", "mtl"]))
    "Unknown method 'smo'. Did you mean 'som'?"
    """
    choices = list(known)
    by_folded_name = {choice.casefold(): choice for choice in choices}
    folded = str(name).casefold()
    nested = [choice for choice in by_folded_name if choice.endswith(f".{folded.lstrip('-')}")]
    nearest = nested or difflib.get_close_matches(folded, by_folded_name, n=1)
    hint = f"Did you mean {by_folded_name[nearest[0]]!r}?" if nearest else f"Choose from: {listed(choices)}."
    return InputError(f"Unknown {what} {name!r}. {hint}")


def listed(names: Iterable[object]) -> str:
    """Names for a message, cut short when there are many."""
    texts = [str(name) for name in names]
    hidden = len(texts) - _MOST_NAMES_LISTED
    return ", ".join(texts[:_MOST_NAMES_LISTED]) + (f" and {hidden} more" if hidden > 0 else "")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the package {module!r}. In mtg's checkout, run: pip install '.[{extra}]'"
        ) from error


class Stopped(BaseException):
    """A signal stopped the training, after a checkpoint was saved."""

    def __init__(self, signal_number: int) -> None:
        super().__init__("stopped and saved. To go on, add --resume and give the same --out.")
        self.status = 128 + signal_number
