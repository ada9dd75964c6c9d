"""Runs `mtg` commands for the studies that are a series of them."""

import os
import subprocess
import sys
from pathlib import Path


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


def measured(name: str, command: list[object], scratch: str) -> tuple[float, str]:
    """Run Python on one thread, and print its CPU time and peak memory. Return that time and its output.

    mtg's cache is the folder `scratch`, so a new folder gives a cold start.
    """
    environment = os.environ | {
        "OMP_NUM_THREADS": "1",
        "MTG_CACHE": scratch,
        "TOKENIZERS_PARALLELISM": "false",
    }
    output = Path(scratch, "output")
    with output.open("w") as file:
        child = subprocess.Popen([sys.executable, *map(str, command)], env=environment, stdout=file)
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"{name} failed.")
    seconds = usage.ru_utime + usage.ru_stime
    print(f"{name}: {seconds:.0f} s, {usage.ru_maxrss / 2**20:.1f} GiB", flush=True)
    return seconds, output.read_text()


def _wait(command: subprocess.Popen) -> int:
    """Wait through Ctrl-C, which reaches the command too, so that it has time to save and stop."""
    while True:
        try:
            return command.wait()
        except KeyboardInterrupt:
            continue
