"""Every public name and argument of every release still works. released_api.txt only ever grows.

A line there has a name and its arguments in order: "=" marks a default, and "/" an argument by keyword only.
"""

import inspect
import pkgutil
from pathlib import Path

LINES = (Path(__file__).parent / "released_api.txt").read_text().splitlines()


def test_released_names_and_arguments_are_kept():
    for name, *arguments in map(str.split, LINES):
        subject = pkgutil.resolve_name(name)
        named = [argument for argument in arguments if not argument.startswith("*")]
        if not named:
            continue
        signature = inspect.signature(subject)
        in_order = [argument.rstrip("=") for argument in named if not argument.startswith("/")]
        assert list(signature.parameters)[: len(in_order)] == in_order, name
        signature.bind(**{argument.strip("/="): None for argument in named})
        signature.bind(**{argument.strip("/"): None for argument in named if not argument.endswith("=")})
        if any(argument.startswith("**") for argument in arguments):
            assert any(item.kind is item.VAR_KEYWORD for item in signature.parameters.values()), name
