"""JSON Lines, with one object for each row, and a JSON list of such objects."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from mtg.errors import InputError
from mtg.files.cells import cell_text
from mtg.files.frames import ReadOptions, to_frames

# JSON has no comments or fences. They count here, so that the message names their line.
_START = re.compile(r'((#|//|```).*\n)*\s*(\[\s*)?\{\s*"([^"\\]|\\.)*"\s*:')
_VALUE = re.compile(r"[^\s\ufeff]")
_FIX = 'Write one object for each row, as DataFrame.to_json(path, orient="records", lines=True) does.'


def is_json(start: str) -> bool:
    """Say whether a text starts with an object, or with a list of them."""
    return bool(_START.match(start))


def read_json_rows(lines: Iterator[str], path: Path, options: ReadOptions) -> Iterator[pd.DataFrame]:
    """Read the whole file, since any row may bring a new column. A key that a row lacks is an empty cell."""
    records = _records("".join(lines), path)
    is_by_column = len(records) == 1 and all(
        isinstance(value, dict | list) for value in records[0][1].values()
    )
    if is_by_column:
        raise InputError(f"{path} holds one JSON object, and no rows. {_FIX}")
    names = list(dict.fromkeys(name for _, record in records for name in record))
    rows = ((number, [_cell(record.get(name)) for name in names]) for number, record in records)
    yield from to_frames(names, rows, path, options)


def _records(text: str, path: Path) -> list[tuple[int, dict[str, Any]]]:
    """Give each object with its line, or with its place in a list. An object may span lines."""
    decoder = json.JSONDecoder()
    records: list[tuple[int, Any]] = []
    line = 1
    end = 0
    previous = 0
    while start := _VALUE.search(text, end):
        line += text.count("\n", previous, start.start())
        previous = start.start()
        try:
            value, end = decoder.raw_decode(text, start.start())
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", error)
            raise InputError(f"In {path}, line {line} starts no valid JSON ({cause}). Correct it.") from None
        records += list(enumerate(value, len(records) + 1)) if isinstance(value, list) else [(line, value)]
    for number, record in records:
        if not isinstance(record, dict):
            raise InputError(f"In {path}, row {number} is no JSON object. {_FIX}")
    return records


def _cell(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, dict) else cell_text(value)
