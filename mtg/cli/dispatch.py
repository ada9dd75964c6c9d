"""Pick the command, and turn the user's faults into one message. This module imports no torch."""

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
from typing import NamedTuple

from mtg.errors import InputError, Stopped, unknown


class Command(NamedTuple):
    """A command is a function in a module of `mtg.cli`, which is imported only when the command runs."""

    module: str
    function: str
    summary: str


COMMANDS = {
    "fit": Command("training", "run_fit", "Find a grouping and train its models, in one run"),
    "evaluate": Command("training", "run_evaluate", "Train and score groupings of your own"),
    "compare": Command("training", "run_compare", "Run methods × K × seeds, and compare them"),
    "score": Command("report", "run_score", "Rank groupings of a run's tasks, without training them"),
    "select": Command("select", "run_select", "Pick the best grouping from an affinity matrix"),
    "predict": Command("inference", "run_predict", "Answer new inputs with a run's models"),
    "test": Command("inference", "run_test", "Score a run's models on new labelled data"),
    "add-tasks": Command(
        "inference", "run_add_tasks", "Give new tasks to a run's models, without training them"
    ),
    "refit": Command("inference", "run_refit", "Train a run again on all rows, with its groups and settings"),
    "export": Command(
        "inference", "run_export", "Write a run's models as ONNX, torch.export or PEFT adapters"
    ),
    "report": Command("report", "run_report", "Draw the page of a run or a comparison again"),
    "benchmark": Command("benchmark", "run_benchmark", "Solve the few-for-many problems of Lin et al."),
}
USAGE = "\n".join(
    [
        "usage: mtg COMMAND [options]\n\nWhich of your tasks should share a model?\n\ncommands:",
        *(f"  {name:<10} {command.summary}" for name, command in COMMANDS.items()),
        "\n`mtg COMMAND --help` lists a command's options.",
    ]
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `mtg` with these arguments, by default those of the process, and return the exit status."""
    if arguments is None:
        arguments = sys.argv[1:]
    command, *options = arguments or ["--help"]
    if command in ("-h", "--help"):
        print(USAGE)
        return 0
    if command == "--version":
        print(version("mtg"))
        return 0
    sys.path.append(str(Path.cwd()))  # so that a config can name the classes in the user's folder
    if isinstance(sys.stdout, io.TextIOWrapper):
        # What programs read is UTF-8 on every system. What people read follows their terminal.
        for_programs = command == "predict" or "--json" in options
        sys.stdout.reconfigure(encoding="utf-8" if for_programs else None, errors="backslashreplace")
    from mtg.notes import showing_notes  # it imports rich, which `mtg --help` does without

    with showing_notes(is_command=True):
        return _run(command, options)


def _run(name: str, options: list[str]) -> int:
    try:
        if name not in COMMANDS:
            raise unknown("command", name, COMMANDS)
        command = COMMANDS[name]
        module = _import_without_gc(f"mtg.cli.{command.module}")
        getattr(module, command.function)(options)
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


def _import_without_gc(name: str) -> ModuleType:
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
