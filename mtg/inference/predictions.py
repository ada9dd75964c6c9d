"""The table of predictions, and writing it."""

import logging
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from mtg.errors import InputError, import_extra, listed
from mtg.files.cells import MISSING, to_column
from mtg.files.spreadsheet import as_text, to_csv
from mtg.files.storage import replacing
from mtg.tasks import Task

log = logging.getLogger(__name__)

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": ",", "": ","}


def prediction_frame(
    kept: pd.DataFrame, tasks: Sequence[Task], answers: Iterable[np.ndarray], probabilities: bool
) -> pd.DataFrame:
    """The kept columns, and then the tasks'."""
    columns = {
        name: column
        for task, answer in zip(tasks, answers, strict=True)
        for name, column in task.handler.columns(task, answer, probabilities).items()
    }
    return beside_kept(kept, columns)


def beside_kept(kept: pd.DataFrame, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """A kept column that has the name of one of `columns` becomes "input:name"."""
    given = {f"input:{name}" if name in columns else name: column.array for name, column in kept.items()}
    frame = pd.DataFrame(given | columns, index=kept.index)
    frame.attrs["kept"] = list(given)
    return frame


def positive_classes(tasks: Sequence[Task]) -> dict[str, str]:
    """For each binary task with named classes, the one whose probability is predicted."""
    return {
        task.name: task.classes[-1] for task in tasks if task.handler.label_type == "flag" and task.classes
    }


def with_numbers(column: pd.Series) -> pd.Series:
    """A column that was kept as text, as numbers if that loses nothing."""
    values, words = to_column(column.fillna("").tolist(), ".", MISSING)
    return column if words or values.dtype == object else pd.to_numeric(column)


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


def check_output(path: Path) -> None:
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
    check_output(path)
    with replacing(path) as scratch:
        if path.suffix.lower() == ".parquet":
            frame = pd.concat(frames)
            mixed = frame.select_dtypes(
                "object", exclude="str"
            )  # such as classes and numbers, which Parquet cannot mix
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
