"""A file's bytes, out of whatever they are packed in."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, cast

from mtg.errors import InputError, listed

_COMPRESSIONS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_UNSUPPORTED = {
    "a tar archive": rb"(?s).{257}ustar[\x00 ][0 ][0\x00]",
    "a Zstandard file": rb"\x28\xb5\x2f\xfd",
    "a 7z archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
}
_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".jsonl", ".arff", ".parquet", ".xlsx")


@contextmanager
def open_bytes(path: Path | str) -> Iterator[IO[bytes]]:
    """The file's content, unpacked from gzip, bzip2, xz or a zip file of one table, whatever its name."""
    path, packing = Path(path).expanduser(), None
    try:
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
        if not path.is_file():
            raise InputError(f"{path} is a {'folder' if path.is_dir() else 'stream'}. Give a file.")
        with ExitStack() as opened:
            file: IO[bytes] = opened.enter_context(path.open("rb"))
            if peek(file).startswith(b"PK\x03\x04") and zipfile.is_zipfile(path):
                packing = "zip"
                archive = opened.enter_context(zipfile.ZipFile(path))
                if "[Content_Types].xml" not in archive.namelist():  # or it is a workbook
                    file = opened.enter_context(_only_table(archive, path))
            for name, (signature, unpack) in _COMPRESSIONS.items():
                if re.match(signature, peek(file)):
                    packing, file = name, cast(IO[bytes], opened.enter_context(unpack(file)))
            for name, signature in _UNSUPPORTED.items():
                if re.match(signature, peek(file)):
                    raise InputError(f"{path} is {name}. Unpack it, and give the file itself.")
            yield file
    except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if packing and not getattr(error, "errno", None):
            raise InputError(f"{path} is a damaged or incomplete {packing} file. Copy it again.") from None
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {cause}. Check the file.") from None


def peek(file: IO[bytes]) -> bytes:
    """The first bytes, which tell the format."""
    start = file.read(512)
    file.seek(0)
    return start


def is_hidden(name: str) -> bool:
    """Whether a path, with forward slashes, is one that systems add to folders and archives."""
    return any(
        part.startswith((".", "__MACOSX")) or part.lower() in ("thumbs.db", "desktop.ini")
        for part in name.split("/")
        if part not in (".", "..")
    )


def _only_table(archive: zipfile.ZipFile, path: Path) -> IO[bytes]:
    names = [name for name in archive.namelist() if not name.endswith("/") and not is_hidden(name)]
    if "content.xml" in names:
        raise InputError(f"{path} is an OpenDocument file. Save it as xlsx or CSV.")
    tables = [name for name in names if name.lower().endswith(_TABLE_SUFFIXES)] or names
    if len(tables) != 1:
        raise InputError(
            f"{path} is a zip file of {len(tables):,} files ({listed(tables)}), not of one table. "
            "Unpack it, and give the table itself."
        )
    try:
        return archive.open(tables[0])
    except RuntimeError as error:  # a password, or a compression that Python lacks
        raise InputError(f"{path} cannot be unpacked ({error}). Unpack it, and give the table.") from None
