"""Writes predicted maps as files to keep."""

import logging
import os
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image

from mtg.data.dense.maps import resized
from mtg.data.preprocessor import Reader
from mtg.errors import InputError
from mtg.tasks import Task

log = logging.getLogger(__name__)

_TABLE = "predictions.csv"
_NOT_IN_NAMES = {ord(character): f"%{ord(character):02X}" for character in '%/\\:*?"<>|\0'}
_FEWEST_GREYS_APART = 16
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # as a step between hues, it keeps neighbouring classes far apart


@contextmanager
def saving_maps(
    predictions: Iterable[pd.DataFrame],
    tasks: Sequence[Task],
    out: Path | None,
    reader: Reader,
) -> Iterator[tuple[Iterable[pd.DataFrame], Path]]:
    """Write a new folder, whole or not at all. Give the predictions with a name for each map, and their file."""
    if out is None:
        raise InputError("This model predicts maps. Give a new folder for them with --out DIR.")
    sizes = reader.original_sizes()
    if out.suffix.lower() in (".csv", ".tsv", ".parquet"):
        raise InputError(
            f"This model predicts maps, so --out names a new folder, not a table like {out.name}."
        )
    if out.exists() and not (out.is_dir() and not any(out.iterdir())):
        raise InputError(f"{out} exists, and is never overwritten. Remove it, or choose another --out.")
    stems = _stems(list(sizes))
    folder = out.absolute()

    def written(frame: pd.DataFrame) -> pd.DataFrame:
        originals = [sizes[name]() if name in sizes else None for name in frame.index]
        for task in (task for task in tasks if task.handler.per_pixel):
            frame[task.name] = [
                _write(task, values, size, scratch, stems.get(name) or _as_name(str(name)))
                for name, values, size in zip(frame.index, frame[task.name], originals, strict=True)
            ]
        return frame

    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(".partial", f".{folder.name}.", folder.parent) as hidden:
        scratch = Path(hidden) / "maps"
        scratch.mkdir()
        yield map(written, predictions), scratch / _TABLE
        if folder.exists():  # it is empty, and may be someone's working folder
            for part in scratch.iterdir():
                part.rename(folder / part.name)
        else:
            scratch.rename(folder)
    log.info("Wrote the maps to %s", out)


def _stems(names: list[str]) -> dict[str, str]:
    """Give each image's path below the folder that holds them all. It keeps its suffix only to tell two apart."""
    paths = [Path(os.path.abspath(name)) for name in names]  # noqa: PTH100 (`resolve` would follow links)
    top = os.path.commonpath([path.parent for path in paths]) if paths else ""
    stems = [path.relative_to(top).with_suffix("").as_posix() for path in paths]
    counts = Counter(stem.casefold() for stem in stems)
    return {
        name: stem + (path.suffix if counts[stem.casefold()] > 1 else "")
        for name, path, stem in zip(names, paths, stems, strict=True)
    }


def _write(task: Task, values: np.ndarray, size: tuple[int, int] | None, folder: Path, stem: str) -> str:
    if size:
        values = resized(values, size, getattr(task.handler, "interpolates", False))
    known = task.options.get("values", [0, task.class_count - 1])
    as_png = values.dtype.kind in "iu" and task.class_count and min(known) >= 0 and max(known) < 2**16
    name = f"{_as_name(task.name)}/{stem}.{'png' if as_png else 'npy'}"
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    if not as_png:
        np.save(folder / name, values)
    elif max(known) < 256:
        image = Image.fromarray(values.astype(np.uint8))
        if max(known) < _FEWEST_GREYS_APART * task.class_count:  # as greys, they would look alike
            image.putpalette(_palette(task).tobytes())
        image.save(folder / name)
    else:
        Image.fromarray(values.astype(np.uint16)).save(folder / name)
    return name


def _as_name(text: str) -> str:
    name = text.translate(_NOT_IN_NAMES)
    return name.replace(".", "%2E") if name.startswith(".") or name == _TABLE else name


def _palette(task: Task) -> np.ndarray:
    """Give the colours of the task's own files, where they stand for its classes."""
    colours = task.options.get("colours", [])[:256]
    palette = class_colours(256)
    palette[: len(colours)] = np.reshape(colours, (-1, 3))
    return palette


def class_colours(count: int) -> np.ndarray:
    """Give `count` colours as uint8 RGB. None of them is black, which stands for a missing label."""
    from matplotlib.colors import hsv_to_rgb  # slow to import

    number = np.arange(count)
    hsv = np.stack([number * _GOLDEN_RATIO % 1, 0.75 - 0.3 * (number % 2), 0.95 - 0.2 * (number % 3)], axis=1)
    return (255 * hsv_to_rgb(hsv)).astype(np.uint8)
