"""Argument parsing that fails with one short message."""

from collections.abc import Callable
from typing import NamedTuple, NoReturn, TypeVar

from jsonargparse import ArgumentParser

from mtg.errors import InputError, unknown

Item = TypeVar("Item")


class Flag(NamedTuple):
    """A flag is a setting as the command line gives it, `--key text`, before the text is converted."""

    key: str
    text: str


class Parser(ArgumentParser):
    """Parse the arguments of `mtg COMMAND`, and raise an `InputError` for a fault in them."""

    def __init__(self, command: str = "", description: str | None = None, **kwargs: object) -> None:
        settings: dict = {"prog": f"mtg {command}", "allow_abbrev": False, "print_config": None, **kwargs}
        super().__init__(description=description, **settings)

    def options(self) -> list[str]:
        """Return the long options, such as `--out`."""
        return [name for name in self._option_string_actions if name.startswith("--")]

    def is_for_study(self) -> bool:
        """Say whether the command trains a study of many runs, as those with `--seeds` do."""
        return "--seeds" in self.options()

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        if message.lower().startswith("unrecognized arguments: -"):
            option = message.split()[2].partition("=")[0]
            raise unknown("option", option, self.options())
        one_line = " ".join(message.split()).rstrip(".")
        raise InputError(f"{one_line}. See `{self.prog} --help`.")


def comma_list(text: object, convert: Callable[[str], Item], flag: str) -> list[Item]:
    """Return the distinct items of a text such as "a,b,c", converted and in order. Errors name `flag`."""
    try:
        items = [convert(item.strip()) for item in str(text).split(",") if item.strip()]
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{flag} takes a comma-separated list of numbers, found {text!r}.") from None
    if not items:
        raise InputError(f"{flag} is empty. Give one value or more, separated by commas.")
    return list(dict.fromkeys(items))
