"""Where input files lie: below a folder, or in a zip file. Names are relative, with forward slashes."""

import io
import os
import threading
import zipfile
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import IO, NamedTuple, TypeAlias

from mtg.errors import InputError, listed
from mtg.files.containers import is_hidden
from mtg.files.text import is_web_page

Opener: TypeAlias = Callable[[str], IO[bytes]]


class FileType(NamedTuple):
    """Which files are inputs. Messages call one a `noun`, and their formats `formats`."""

    suffixes: tuple[str, ...]
    noun: str
    formats: str


class _Listing(ABC):
    def __init__(self, path: Path, file_type: FileType) -> None:
        self.path, self.file_type = path, file_type

    @cached_property
    @abstractmethod
    def files(self) -> list[str]:
        """All but hidden ones, sorted."""

    @cached_property
    def names(self) -> list[str]:
        """The inputs."""
        return [name for name in self.files if name.lower().endswith(self.file_type.suffixes)]

    @cached_property
    def others(self) -> list[str]:
        return [name for name in self.files if not name.lower().endswith(self.file_type.suffixes)]


class Folder(_Listing):
    @cached_property
    def files(self) -> list[str]:
        try:
            return sorted(self._walk(self.path, "", frozenset()))
        except OSError as error:
            raise InputError(
                f"{error.filename} cannot be listed: {error.strerror}. Check the folder."
            ) from None

    def open(self, name: str) -> IO[bytes]:
        return (self.path / name).open("rb")

    def stamp(self, name: str) -> tuple[int, int]:
        """Changes when the file does."""
        try:
            status = os.stat(f"{self.path}/{name}")  # noqa: PTH116 (a Path for each file costs more than this call)
        except OSError:
            return 0, 0  # decoding reports it
        return status.st_size, status.st_mtime_ns

    def _walk(self, folder: Path, prefix: str, above: frozenset[Path]) -> Iterator[str]:
        if (real := folder.resolve()) in above:  # a link that leads in a circle
            return
        with os.scandir(folder) as entries:
            for entry in entries:
                if is_hidden(entry.name):
                    continue
                if entry.is_dir():
                    yield from self._walk(Path(entry), f"{prefix}{entry.name}/", above | {real})
                else:
                    yield prefix + entry.name


class Archive(_Listing):
    def __init__(self, path: Path, file_type: FileType) -> None:
        super().__init__(path, file_type)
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
        self._members = {_name_of(member): member for member in self._zip.infolist() if not member.is_dir()}

    @cached_property
    def files(self) -> list[str]:
        return sorted(name for name in self._members if not is_hidden(name))

    def open(self, name: str) -> IO[bytes]:
        with self._lock:
            return io.BytesIO(self._zip.read(self._members[name]))

    def stamp(self, name: str) -> tuple[int, int]:
        member = self._members[name]
        return member.file_size, member.CRC


Store: TypeAlias = Folder | Archive


def is_store(path: Path) -> bool:
    return path.is_dir() or (path.is_file() and path.suffix.lower() == ".zip")


def store_at(path: Path, file_type: FileType) -> Store:
    if not is_store(path):
        fault = "is not a folder" if path.exists() else "does not exist"
        raise InputError(f"{path} {fault}. Give the {file_type.noun}s' folder or zip file.")
    return (Folder if path.is_dir() else Archive)(path, file_type)


def open_store(path: Path, file_type: FileType) -> Store:
    """A folder or a zip file that holds inputs."""
    store = store_at(path, file_type)
    if not store.names:
        others = f", only {_by_suffix(store.others)}" if store.others else ""
        raise InputError(
            f"{path} holds no {file_type.formats} file{others}. Check the path, or convert the {file_type.noun}s."
        )
    return store


def skipped_files(store: Store) -> str:
    count, noun = len(store.others), store.file_type.noun
    return f"Skipped in {store.path}, as no {noun} that mtg reads ({count:,}): {_by_suffix(store.others)}."


def _by_suffix(names: list[str]) -> str:
    suffixes = Counter(Path(name).suffix.lower() or "without a suffix" for name in names)
    return listed(
        names if len(names) <= 3 else [f"{count:,} {suffix}" for suffix, count in suffixes.most_common()]
    )


def _name_of(member: zipfile.ZipInfo) -> str:
    """Windows may write backslashes, and macOS writes UTF-8 without saying so."""
    name = member.filename.replace("\\", "/")
    try:
        return name if member.flag_bits & 0x800 else name.encode("cp437").decode()
    except UnicodeError:
        return name
