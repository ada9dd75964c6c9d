"""Writing tables that are safe to open in a spreadsheet: users' text never becomes a formula."""

import logging
import re
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import pandas as pd
from pandas.api.types import infer_dtype

from mtg.errors import InputError, import_extra, listed
from mtg.files.storage import replacing

log = logging.getLogger(__name__)

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": ",", "": ","}
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
# A number, or signs with nothing to compute, such as the grades - and ++.
_INERT = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?%?|[+\-/]+|[=@]")


def as_text(cell: str) -> str:
    """Put an apostrophe before what a spreadsheet would run. A number stays a number.

    >>> as_text("=1+1"), as_text("-1"), as_text("++"), as_text("cat")
    ("'=1+1", '-1', '++', 'cat')
    """
    return f"'{cell}" if _FORMULA.match(cell) and not _INERT.fullmatch(cell) else cell


def to_csv(frame: pd.DataFrame, header: bool = True, escape: bool = True, separator: str = ",") -> str:
    """The frame's columns, without its index. A missing value is an empty cell."""

    def written(cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        cell = re.sub("\r\n?", "\n", cell)  # a bare carriage return is left unquoted, and would start a row
        return as_text(cell) if escape else cell

    safe = frame.set_axis(range(frame.shape[1]), axis="columns")
    for position, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe[position] = safe[position].astype(object).map(written)
    names = [written(str(name)) for name in frame.columns]
    return safe.to_csv(index=False, sep=separator, header=names if header else False, lineterminator="\n")


def write_csv(frames: Iterable[pd.DataFrame], file: IO[str], escape: bool, separator: str = ",") -> None:
    changed: dict[str, None] = {}
    for number, frame in enumerate(map(_with_index, frames)):
        file.write(to_csv(frame, number == 0, escape, separator))
        if escape and not changed:
            cells = [*frame.columns, *frame.select_dtypes(exclude="number").to_numpy().ravel()]
            changed = {cell: None for cell in cells if isinstance(cell, str) and as_text(cell) != cell}
    if changed:
        log.warning(
            "Text that a spreadsheet would run, such as %r, starts with an apostrophe. To write it as it is, "
            "set escape_formulas to false.",
            next(iter(changed)),
        )


def _check_output(path: Path) -> None:
    if path.suffix.lower() not in (*_SEPARATORS, ".parquet"):
        raise InputError(
            f"Predictions are written as {listed(['.csv', '.tsv', '.parquet'])}, not as {path.name}."
        )
    if path.exists():
        raise InputError(f"{path} exists, and is never overwritten. Remove it, or choose another --out.")
    if path.suffix.lower() == ".parquet":
        import_extra("pyarrow", "tables")


def write_file(frames: Iterable[pd.DataFrame], path: Path, escape: bool) -> None:
    """Whole or not at all, in the format that the suffix names."""
    _check_output(path)
    with replacing(path) as scratch:
        if path.suffix.lower() == ".parquet":
            frame = pd.concat(frames)
            mixed = frame.select_dtypes("object", exclude="str")  # Parquet cannot mix classes and numbers
            frame = frame.astype(
                {
                    name: "str"
                    for name, cells in mixed.items()
                    if infer_dtype(cells).startswith("mixed") and name not in frame.attrs.get("kept", ())
                }
            )
            is_clash = frame.index.name in frame.columns
            (frame.rename_axis(None) if is_clash else frame).to_parquet(scratch)
            return
        with scratch.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            write_csv(frames, file, escape, _SEPARATORS[path.suffix.lower()])


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    unnamed = frame.index.names == [None]
    return (frame.rename_axis("input") if unnamed else frame).reset_index(allow_duplicates=True)
