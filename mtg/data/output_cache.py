"""The cache of a frozen stem's outputs, for texts and for images. All epochs, seeds and methods share it."""

import errno
import logging
import math
import os
import shutil
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from filelock import FileLock

from mtg.data.caching import cache_folder, is_whole
from mtg.files.storage import write_text
from mtg.progress import Bar

log = logging.getLogger(__name__)

_FOLDER = "encoded-1"
_MOST_BYTES_IN_MEMORY = 2**24
_MOST_BYTES_WITHOUT_A_DISK = 2**28
_SPARE_BYTES = 2**30  # of the disk, for the run's own files
_SECONDS_BETWEEN_SAVES = 5


@dataclass(frozen=True)
class OutputCache:
    """Gives rows of outputs by their places, from memory or from a file."""

    values: np.ndarray | Path

    def __getitem__(self, places: np.ndarray) -> np.ndarray:
        # Mapped anew for each batch, so that the pages that it read are not this process's memory.
        values = np.load(self.values, mmap_mode="r") if isinstance(self.values, Path) else self.values
        return np.asarray(values[places])


@dataclass(frozen=True)
class Encoding:
    """Describes the work that fills a cache.

    Attributes:
        name: It differs whenever the inputs or the stem do.
        shape: The number of rows, and of values in each.
        batches: The examples of each step. They are the same in every process, so that one can go on for another.
        encode: For one batch, gives runs of rows, each with the place of its first.
    """

    name: str
    shape: tuple[int, int]
    dtype: type
    batches: Sequence[np.ndarray]
    encode: Callable[[np.ndarray], Iterable[tuple[int, np.ndarray]]]

    def cached(self) -> OutputCache | None:
        """Find the cache or fill it. Give None, with a warning, if there is no room for it."""
        if self._bytes <= _MOST_BYTES_IN_MEMORY:
            return self._in_memory()
        path = cache_folder() / _FOLDER / f"{self.name}.npy"
        try:
            return self._on_disk(path)
        except OSError as error:
            if self._bytes <= _MOST_BYTES_WITHOUT_A_DISK:
                return self._in_memory()
            log.warning(
                "The frozen layers' outputs (%s) cannot be kept in %s: %s. So those layers run in every step, which "
                "is slow. Set MTG_CACHE to a folder with room.",
                _size(self._bytes),
                path.parent,
                error.strerror or error,
            )
            return None

    @property
    def _bytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    def _in_memory(self) -> OutputCache:
        values: np.ndarray = np.empty(self.shape, self.dtype)
        with Bar("Encoding", len(self.batches)) as bar:
            for done, batch in enumerate(self.batches, 1):
                for first, rows in self.encode(batch):
                    values[first : first + len(rows)] = rows
                bar.update(done=done)
        return OutputCache(values)

    def _on_disk(self, path: Path) -> OutputCache:
        if is_whole(path, self.shape):
            return OutputCache(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(".unfinished")
        progress = path.with_suffix(".progress")
        with FileLock(path.with_suffix(".lock")):
            if not is_whole(path, self.shape):  # another process may have held the lock to fill it
                try:
                    self._fill(unfinished, progress)
                except OSError:
                    unfinished.unlink(missing_ok=True)
                    raise
                unfinished.replace(path)
                progress.unlink(missing_ok=True)
        return OutputCache(path)

    def _fill(self, path: Path, progress: Path) -> None:
        """Write the batches that the file lacks. The file `progress` counts those that are safely in it."""
        done = 0
        if is_whole(path, self.shape):
            with suppress(FileNotFoundError, ValueError):
                done = int(progress.read_text())
        free = shutil.disk_usage(path.parent).free
        if self._bytes * (1 - done / len(self.batches)) + _SPARE_BYTES > free:
            raise OSError(errno.ENOSPC, f"only {_size(free)} are free")
        verb = "Going on with" if done else "Running"
        log.info("%s the frozen layers once, into %s (%s)", verb, path.parent, _size(self._bytes))

        write_text(progress, str(done))
        start = np.lib.format.open_memmap(path, "r+" if done else "w+", self.dtype, self.shape).offset
        row_bytes = self._bytes // self.shape[0]
        saved_at = time.monotonic()
        # Written, not mapped: a full disk is then an error, and the pages are not this process's memory.
        with path.open("r+b", buffering=0) as file, Bar("Encoding", len(self.batches), done) as bar:

            def save() -> None:
                os.fsync(file.fileno())
                write_text(progress, str(done))

            try:
                for batch in self.batches[done:]:
                    for first, rows in self.encode(batch):
                        file.seek(start + first * row_bytes)
                        rows.astype(self.dtype, copy=False).tofile(file)
                    done += 1
                    bar.update(done=done)
                    if time.monotonic() - saved_at > _SECONDS_BETWEEN_SAVES:
                        save()
                        saved_at = time.monotonic()
            finally:
                save()


def _size(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"
