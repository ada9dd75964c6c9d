"""Stored files: each is written whole or not at all, and names its format version."""

import glob
import json
import math
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mtg.errors import InputError

FORMAT = 1


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once the block has ended well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def creating_folder(path: Path) -> Iterator[Path]:
    """Like `replacing`, for a folder that does not exist yet, or is empty."""
    scratch = path.absolute().with_name(f".{path.absolute().name}.{uuid.uuid4().hex[:8]}.partial")
    scratch.mkdir(parents=True)
    try:
        yield scratch
        scratch.replace(path)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def remove_leftovers(path: Path) -> None:
    """Those of `replacing` this path in a process that was killed. No other may be at it."""
    for leftover in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
        leftover.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def to_json(content: Mapping[str, Any]) -> str:
    """Strict JSON that names its format. An undefined number becomes null."""
    return json.dumps(_without_nan({"format": FORMAT, **content}), indent=1, ensure_ascii=False) + "\n"


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_text(path, to_json(content))


def read_json(path: Path, newest: int = FORMAT) -> dict[str, Any]:
    """Read a file that `write_json` wrote, in any format up to the `newest` of its kind."""
    try:
        content = json.loads(path.read_bytes())
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Give the folder of a finished run.") from None
    except ValueError as error:
        raise InputError(f"{path} is damaged ({error}). Restore it from a copy.") from None
    if not isinstance(content, dict) or "format" not in content:
        raise InputError(f"{path} names no format, so mtg did not write it. Check the path.")
    check_format(content["format"], path, newest)
    return content


def check_format(version: object, path: Path | str, newest: int = FORMAT) -> None:
    """Refuse a file that a later release wrote in a format of its own."""
    if version not in range(1, newest + 1):
        known = "format 1" if newest == 1 else f"formats 1 to {newest}"
        raise InputError(f"{path} has format {version!r}, and this mtg reads {known}. Upgrade mtg.")


def _without_nan(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
