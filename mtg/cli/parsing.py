"""Argument parsing that fails with one short message."""

from collections.abc import Callable
from typing import NoReturn, TypeVar

from jsonargparse import ArgumentParser

from mtg.errors import InputError, unknown

Item = TypeVar("Item")


class Parser(ArgumentParser):
    """The parser of `mtg COMMAND`."""

    def __init__(self, command: str = "", description: str | None = None, **kwargs: object) -> None:
        settings: dict = {"prog": f"mtg {command}", "allow_abbrev": False, "print_config": None, **kwargs}
        super().__init__(description=description, **settings)

    def options(self) -> list[str]:
        return [name for name in self._option_string_actions if name.startswith("--")]

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        if message.lower().startswith("unrecognized arguments: -"):
            option = message.split()[2].partition("=")[0]
            raise unknown("option", option, self.options())
        raise InputError(f"{' '.join(message.split()).rstrip('.')}. See `{self.prog} --help`.")


def comma_list(text: object, convert: Callable[[str], Item], flag: str) -> list[Item]:
    """The distinct items of "a,b,c", in order."""
    try:
        items = [convert(item.strip()) for item in str(text).split(",") if item.strip()]
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{flag} takes a comma-separated list of numbers, found {text!r}.") from None
    if not items:
        raise InputError(f"{flag} is empty. Give one value or more, separated by commas.")
    return list(dict.fromkeys(items))
