"""Picks the command, and turns the user's faults into one message. Imports no torch."""

import gc
import importlib
import io
import logging
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from types import ModuleType

from mtg.errors import InputError, Stopped, unknown

COMMANDS = {
    "fit": "Find a grouping and train its models, in one run",
    "evaluate": "Train and score groupings of your own",
    "compare": "Run methods × K × seeds, and compare them",
    "select": "Pick the best grouping from an affinity matrix",
    "predict": "Answer new inputs with a run's models",
    "test": "Score a run's models on new labelled data",
    "add-tasks": "Give new tasks to a run's models, without training them",
    "export": "Write a run's models as ONNX, torch.export or PEFT adapters",
    "report": "Draw the page of a run or a comparison again",
    "benchmark": "Solve the few-for-many problems of Lin et al.",
}
USAGE = "\n".join(
    [
        "usage: mtg COMMAND [options]\n\nWhich of your tasks should share a model?\n\ncommands:",
        *(f"  {name:<10} {purpose}" for name, purpose in COMMANDS.items()),
        "\n`mtg COMMAND --help` lists a command's options.",
    ]
)


def main(arguments: Sequence[str] | None = None) -> int:
    command, *options = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(version("mtg") if command == "--version" else USAGE)
        return 0
    sys.path.append(str(Path.cwd()))  # so that a config can name the classes in the user's folder
    if isinstance(sys.stdout, io.TextIOWrapper):
        # What programs read is UTF-8 on every system. What people read follows their terminal.
        for_programs = command == "predict" or "--json" in options
        sys.stdout.reconfigure(encoding="utf-8" if for_programs else None, errors="backslashreplace")
    from mtg.notes import showing_notes  # it imports rich, which `mtg --help` does without

    with showing_notes(is_command=True):
        return _run(command, options)


def _run(command: str, options: list[str]) -> int:
    try:
        if command not in COMMANDS:
            raise unknown("command", command, COMMANDS)
        _imported(f"mtg.cli.{command.replace('-', '_')}").main(options)
    except InputError as error:
        return _fail(str(error), 2)
    except BrokenPipeError:  # the reader, such as `head`, has all it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        return _fail(f"{error}. Check the path, its permissions and the free space.", 1)
    except Stopped as stop:
        # Through the log, where only a run's first process speaks.
        logging.getLogger("mtg").warning("mtg: %s", stop)
        return stop.status
    except KeyboardInterrupt:
        return _fail("interrupted.", 130)
    return 0


def _imported(name: str) -> ModuleType:
    """Importing torch makes a million objects that live to the end. Searching them for garbage takes seconds."""
    if "torch" in sys.modules:
        return importlib.import_module(name)
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def _fail(message: str, status: int) -> int:
    print(f"mtg: {message}", file=sys.stderr)
    return status
