"""Shows what the logger "mtg" is told: what was guessed from the data, how the run goes, and warnings."""

import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from mtg.progress import hidden_unless


class _EachOnce(logging.StreamHandler):
    """A study's runs would repeat each other's notes."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR or record.getMessage() not in self._said:
            self._said.add(record.getMessage())
            self.stream = sys.stderr  # an open progress bar has replaced it, to keep the lines above itself
            super().emit(record)


@contextmanager
def showing_notes(verbose: bool = True, is_command: bool = False) -> Iterator[None]:
    """On standard error. A program that has set up logging, or the logger's level, keeps its choice."""
    log = logging.getLogger("mtg")
    with ExitStack() as undo:
        if is_command or not log.hasHandlers():
            log.addHandler(handler := _EachOnce())
            undo.callback(log.removeHandler, handler)
        if is_command or log.level == logging.NOTSET or (not verbose and log.level < logging.WARNING):
            undo.callback(log.setLevel, log.level)
            log.setLevel(min(logging.INFO, log.getEffectiveLevel()) if verbose else logging.WARNING)
        undo.enter_context(hidden_unless(verbose))
        yield
