"""Text as people save it: Unicode with or without a byte-order mark, or in a legacy encoding."""

import codecs
import io
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import charset_normalizer

from mtg.errors import InputError
from mtg.files.containers import open_bytes

log = logging.getLogger(__name__)

_SET_ENCODING = (
    "Save it as UTF-8, or give its encoding: --data.encoding to train, --encoding to predict or test."
)
_NON_ASCII_CELL = re.compile(rb"[^,;\t\r\n]{0,30}[\x80-\xff][^,;\t\r\n]{0,200}")
_BLOCK = 1 << 20
# UTF-32 comes first, since its mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_text(path: Path | str) -> str:
    """The whole file, with every line ending in a plain newline."""
    with open_text(path) as file:
        return file.read()


@contextmanager
def open_text(path: Path | str, encoding: str | None = None) -> Iterator[IO[str]]:
    """Like `read_text`, for a file too large to hold. `encoding` is that of text that is not Unicode."""
    with open_bytes(path) as file:
        try:
            chosen = (
                _unicode_encoding(file, strict=encoding is None) or encoding or _assume_cp1252(file, path)
            )
            if encoding and chosen == "utf-8" != codecs.lookup(encoding).name:
                log.info("%s is valid UTF-8, so it is not read as %s.", path, encoding)
            file.seek(0)
            with io.TextIOWrapper(file, chosen) as text:
                yield text
        except UnicodeError:
            raise InputError(
                f"{path} is not text in UTF-8, UTF-16 or {encoding or 'Windows-1252'}, or mixes them. "
                f"{_SET_ENCODING}"
            ) from None


def is_web_page(text: str) -> bool:
    """Whether this starts like the page that a failed download leaves under the file's name."""
    return text[:1000].lstrip().lower().startswith(("<!doctype html", "<html"))


def _unicode_encoding(file: IO[bytes], strict: bool) -> str | None:
    """None for a legacy encoding. If `strict`, text that starts as UTF-8 must go on so."""
    block = file.read(_BLOCK)
    for mark, encoding in _MARKS.items():
        if block.startswith(mark):
            return encoding
    decoder, accents_seen = codecs.getincrementaldecoder("utf-8")(), False
    try:
        if b"\0" in block:
            return _unmarked_utf16(block)
        while block:
            accents_seen |= not decoder.decode(block).isascii()
            block = file.read(_BLOCK)
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        legacy = isinstance(error, UnicodeDecodeError) and error.object[: error.start].isascii()
        if strict and (accents_seen or not legacy):
            raise
        return None
    return "utf-8"


def _assume_cp1252(file: IO[bytes], path: Path | str) -> str:
    """A few class names cannot prove an encoding, so the detector's guess is only offered."""
    file.seek(0)
    while (block := file.read(_BLOCK)) and block.isascii():
        pass
    lines = b"\n".join([line for line in block.splitlines() if not line.isascii()][:200])
    cells = list(dict.fromkeys(_NON_ASCII_CELL.findall(lines)))
    assumed = cells[0].decode("cp1252")
    guess = charset_normalizer.from_bytes(b" ".join(cells)).best()
    other = guess and cells[0].decode(guess.encoding, errors="replace")
    log.warning(
        "%s is not UTF-8, so it is read as Windows-1252, which gives %r.%s Is that wrong? %s",
        path,
        assumed[:40],
        f" The encoding {guess.encoding} would give {other[:40]!r}."
        if guess and other and other != assumed
        else "",
        _SET_ENCODING,
    )
    return "cp1252"


def _unmarked_utf16(block: bytes) -> str:
    """Digits and Latin letters leave every other byte zero. Other files with zeros are not text."""
    even, odd = block[::2].count(0), block[1::2].count(0)
    if abs(even - odd) < len(block) / 4:
        raise UnicodeError
    return "utf-16-be" if even > odd else "utf-16-le"
