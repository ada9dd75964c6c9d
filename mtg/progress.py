"""Progress bars, on a terminal's standard error or in a notebook. Bars that are open together share one display."""

import html
import math
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import rich.progress
from rich.console import Console
from rich.table import Column

Item = TypeVar("Item")
_SECONDS_BETWEEN_DRAWS = 0.5


class Row(NamedTuple):
    title: str
    done: float = 0
    total: float | None = None


class Display(Protocol):
    def draw(self, rows: Sequence[Row]) -> None:
        """In place of those before. With no row, it leaves nothing behind."""


class _Board:
    def __init__(self, display: Display | None) -> None:
        self.display, self.bars, self._drawn_at = display, list[Bar](), -math.inf

    def draw(self, now: bool) -> None:
        if self.display and (now or time.monotonic() - self._drawn_at > _SECONDS_BETWEEN_DRAWS):
            self.display.draw([bar.row for bar in self.bars])
            self._drawn_at = time.monotonic()


_boards: list[_Board] = []


@contextmanager
def shown_on(display: Display | None) -> Iterator[None]:
    """Send all bars to this display, or nowhere."""
    _boards.append(_Board(display))
    try:
        yield
    finally:
        _boards.pop()


def hidden_unless(is_shown: bool) -> AbstractContextManager[None]:
    return nullcontext() if is_shown else shown_on(None)


class Bar:
    """It shows while its `with` block lasts."""

    def __init__(self, title: str, total: float | None = None, done: float = 0) -> None:
        self.row = Row(title, done, total)

    def __enter__(self) -> Self:
        self._is_first = not _boards
        if self._is_first:
            _boards.append(_Board(_usual_display()))
        self._board = _boards[-1]
        self._board.bars.append(self)
        self._board.draw(now=True)
        return self

    def __exit__(self, *_: object) -> None:
        self._board.bars.remove(self)
        self._board.draw(now=True)
        if self._is_first:
            _boards.remove(self._board)

    @property
    def is_visible(self) -> bool:
        return self._board.display is not None

    def update(self, **changes: Any) -> None:
        self.row = self.row._replace(**changes)
        self._board.draw(now=False)


def with_progress(items: Sequence[Item], title: str) -> Iterator[Item]:
    with Bar(title, len(items)) as bar:
        for done, item in enumerate(items, 1):
            yield item
            bar.update(done=done)


def _usual_display() -> Display | None:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _Notebook()
    console = Console(stderr=True)
    return _Terminal(console) if console.is_terminal else None


class _Terminal:
    def __init__(self, console: Console) -> None:
        title = rich.progress.TextColumn(
            "{task.description}",
            markup=False,
            table_column=Column(no_wrap=True, max_width=console.width - 24),
        )
        self._bars = rich.progress.Progress(
            title,
            rich.progress.BarColumn(),
            rich.progress.TaskProgressColumn(table_column=Column(no_wrap=True)),
            rich.progress.TimeRemainingColumn(table_column=Column(no_wrap=True)),
            console=console,
            transient=True,
            refresh_per_second=2,
            redirect_stdout=False,
        )

    def draw(self, rows: Sequence[Row]) -> None:
        bars = self._bars
        for task in bars.task_ids[len(rows) :]:
            bars.remove_task(task)
        for row in rows[len(bars.tasks) :]:
            bars.add_task(row.title, total=None)
        for task, row in zip(bars.task_ids, rows, strict=True):
            bars.update(task, description=row.title, completed=row.done, total=row.total)
        if rows:
            bars.start()
        else:
            bars.stop()


class _Notebook:
    """Plain HTML, which needs no widget extension."""

    def __init__(self) -> None:
        self._output = sys.modules["IPython"].display.display({"text/plain": ""}, raw=True, display_id=True)

    def draw(self, rows: Sequence[Row]) -> None:
        lines = [
            f'<div><progress value="{row.done}" max="{row.total or 1}"></progress> {html.escape(row.title)}</div>'
            for row in rows
        ]
        text = "\n".join(row.title for row in rows)
        self._output.update({"text/html": "".join(lines), "text/plain": text}, raw=True)
