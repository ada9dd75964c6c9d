"""Runs `mtg` commands for the studies that are a series of them."""

import os
import subprocess
import sys


def run_mtg(*arguments: str, quiet: bool = False) -> None:
    """Run one `mtg` command, and exit with its status if it fails.

    Each command has a process of its own, since a run on several devices starts its whole program again.
    The environment variable MTG can name another program to run. `quiet` hides the standard output.
    """
    program = [os.environ["MTG"]] if os.environ.get("MTG") else [sys.executable, "-m", "mtg"]
    with subprocess.Popen([*program, *arguments], stdout=subprocess.DEVNULL if quiet else None) as command:
        status = _wait(command)
    if status < 0:  # killed by a signal, which a shell reports as 128 plus its number
        sys.exit(128 - status)
    if status:
        sys.exit(status)


def _wait(command: subprocess.Popen) -> int:
    """Wait through Ctrl-C, which reaches the command too, so that it has time to save and stop."""
    while True:
        try:
            return command.wait()
        except KeyboardInterrupt:
            continue
