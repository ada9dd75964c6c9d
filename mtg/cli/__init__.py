"""The command line. Each command is a function `run_NAME(arguments)`, which parses, calls and prints.

Commands share a module only if they need the same libraries, so that `select` and `report` load no torch.
"""

from mtg.cli.dispatch import main

__all__ = ["main"]
