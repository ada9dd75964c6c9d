"""Where images lie: below a folder, or in a zip file. Names are relative, with forward slashes."""

import io
import os
import threading
import zipfile
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import IO

from mtg.errors import InputError
from mtg.files.text import is_web_page

SUFFIXES = (".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".webp")


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path

    @cached_property
    def names(self) -> list[str]:
        try:
            return sorted(self._walk(self.path, "", frozenset()))
        except OSError as error:
            raise InputError(
                f"{error.filename} cannot be listed: {error.strerror}. Check the folder."
            ) from None

    def open(self, name: str) -> IO[bytes]:
        return (self.path / name).open("rb")

    def stamp(self, name: str) -> tuple[int, int]:
        """Changes when the image does."""
        try:
            status = os.stat(f"{self.path}/{name}")  # noqa: PTH116 (a Path for each image costs more than this call)
        except OSError:
            return 0, 0  # decoding reports it
        return status.st_size, status.st_mtime_ns

    def _walk(self, folder: Path, prefix: str, above: frozenset[Path]) -> Iterator[str]:
        if (real := folder.resolve()) in above:  # a link that leads in a circle
            return
        with os.scandir(folder) as entries:
            for entry in entries:
                if entry.is_dir():
                    if not _is_hidden(entry.name):
                        yield from self._walk(Path(entry), f"{prefix}{entry.name}/", above | {real})
                elif _is_image(entry.name):
                    yield prefix + entry.name


class Archive:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = threading.Lock()
        try:
            self._zip = zipfile.ZipFile(path)
        except zipfile.BadZipFile:
            with path.open("rb") as file:
                page = is_web_page(file.read(1000).decode(errors="ignore"))
            fault = "a web page, such as a download-quota notice" if page else "damaged or incomplete"
            raise InputError(f"{path} is {fault}. Download it again.") from None
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}. Check the file.") from None
        self.names = sorted(name for name in self._zip.namelist() if _is_image(name.rpartition("/")[2]))

    def open(self, name: str) -> IO[bytes]:
        with self._lock:
            return io.BytesIO(self._zip.read(name))

    def stamp(self, name: str) -> tuple[int, int]:
        member = self._zip.getinfo(name)
        return member.file_size, member.CRC


def _is_image(name: str) -> bool:
    return name.lower().endswith(SUFFIXES) and not _is_hidden(name)


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "__MACOSX"))
