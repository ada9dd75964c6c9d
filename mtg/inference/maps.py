"""A model with per-pixel tasks on new data: writing its maps, and reading maps to test it on."""

import logging
import math
import os
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from PIL import Image

from mtg.data import DensePreprocessor, MapLabels
from mtg.data.batch import Inputs, tensors_of
from mtg.data.dense.colours import class_colours
from mtg.data.dense.layout import Layout
from mtg.data.dense.maps import MapReader, resized
from mtg.data.dense.settings import read_settings
from mtg.data.images.decoding import Opener, upright_size
from mtg.data.images.names import ImageNames
from mtg.data.images.store import store_at
from mtg.data.tabular.labels import label_columns, read_labels
from mtg.data.tabular.reading import Reading
from mtg.errors import InputError, listed
from mtg.files.tables import read_table
from mtg.inference.inputs import InputReader, paths_of
from mtg.inference.predictions import write_file
from mtg.inference.stored_model import StoredModel
from mtg.tasks import PerPixelKind, Task
from mtg.tasks.per_pixel import is_per_pixel

log = logging.getLogger(__name__)

TABLE = "predictions.csv"

_VALUES_AT_ONCE = 2**25
_FEATURES = 64  # about what a network holds for a pixel, besides the outputs
_NOT_IN_NAMES = {ord(character): f"%{ord(character):02X}" for character in '%/\\:*?"<>|\0'}


def has_maps(stored: StoredModel) -> bool:
    return any(map(is_per_pixel, stored.tasks))


def fitting_batch_size(stored: StoredModel, wanted: int) -> int:
    """Fewer than `wanted`, where that many images' maps would fill the memory."""
    if not has_maps(stored):
        return wanted
    pixels = math.prod(tensors_of(stored.example())[0].shape[-2:])
    values = pixels * (_FEATURES + sum(task.outputs for task in stored.tasks))
    return min(wanted, max(1, _VALUES_AT_ONCE // values))


def write_maps(
    frames: Iterable[pd.DataFrame], stored: StoredModel, inputs: Any, folder: Path, escape: bool
) -> pd.DataFrame:
    """Write a new folder, whole or not at all. Gives its table, which names a file where the frames hold a map."""
    if folder.suffix.lower() in (".csv", ".tsv", ".parquet"):
        raise InputError(
            f"This model predicts maps, so --out names a new folder, not a table like {folder.name}."
        )
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise InputError(f"{folder} exists, and is never overwritten. Remove it, or choose another --out.")
    sources = _sources(stored, paths_of(inputs) or [])
    stems, folder = _stems(list(sources)), folder.absolute()
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(".partial", f".{folder.name}.", folder.parent) as hidden:
        scratch, tables = Path(hidden) / "maps", []
        scratch.mkdir()
        for frame in frames:
            sizes = [upright_size(*sources[name]) if name in sources else None for name in frame.index]
            for task in filter(is_per_pixel, stored.tasks):
                frame[task.name] = [
                    _write(task, values, size, scratch, stems.get(name) or _as_name(str(name)))
                    for name, values, size in zip(frame.index, frame[task.name], sizes, strict=True)
                ]
            tables.append(frame)
        write_file(tables, scratch / TABLE, escape)
        if folder.exists():  # it is empty, and may be someone's working folder
            for part in scratch.iterdir():
                part.rename(folder / part.name)
        else:
            scratch.rename(folder)
    return pd.concat(tables) if tables else pd.DataFrame(columns=[task.name for task in stored.tasks])


def map_batches(reader: InputReader, inputs: Any, labels: Any) -> Iterator[tuple[Inputs, MapLabels]]:
    """From a folder that is laid out like the training data, or from an array and its `MapLabels`."""
    paths, preprocessor = paths_of(inputs), reader.preprocessor
    if paths is None and isinstance(labels, MapLabels):
        yield from _of_arrays(reader, inputs, labels)
    elif paths and len(paths) == 1 and isinstance(preprocessor, DensePreprocessor):
        yield from _of_folder(reader, preprocessor, paths[0], labels)
    else:
        raise InputError(
            "A model with per-pixel tasks is tested on one folder that is laid out like its training data, or "
            "from Python on an array of images with their MapLabels."
        )


def _of_arrays(reader: InputReader, inputs: Any, labels: MapLabels) -> Iterator[tuple[Inputs, MapLabels]]:
    if (count := len(tensors_of(inputs)[0])) != len(labels):
        raise InputError(f"There are {count:,} images and labels for {len(labels):,}. Give both for each.")
    for rows, images in reader.batches(inputs):
        yield images, MapLabels([values[rows.index.to_numpy()] for values in labels.values])


def _of_folder(
    reader: InputReader, preprocessor: DensePreprocessor, root: Path, table: Any
) -> Iterator[tuple[Inputs, MapLabels]]:
    layout, tasks = Layout(store_at(root), preprocessor.images), reader.stored.tasks
    images = layout.images()
    if len(layout.parts) > 1:
        raise InputError(
            f"{root} holds several splits. Give one of them, such as {root / max(layout.parts)}."
        )
    height, width = np.broadcast_to(preprocessor.size, 2).tolist()
    present = [settings for settings in read_settings(preprocessor.maps) if layout.has(settings)]
    maps = {
        own.name: (MapReader(layout.store, own, (height, width)), layout.files(own, images))
        for own in present
    }
    columns = {} if table is None else _per_image_labels(layout, preprocessor, tasks, table)
    unlabelled = [task.name for task in tasks if task.name not in maps and task.name not in columns]
    if len(unlabelled) == len(tasks):
        raise InputError(
            f"{root} has no folder of maps for {listed(unlabelled)}, so there is nothing to score."
        )
    if unlabelled:
        log.warning("No label, so not scored and not in the totals: %s", listed(unlabelled))

    def labels_of(task: Task, rows: slice, count: int) -> np.ndarray:
        if task.name in maps:
            return maps[task.name][0].read(maps[task.name][1][rows])
        if isinstance(task.handler, PerPixelKind):
            return np.full((count, height, width, task.handler.channels(task)), np.nan, np.float32)
        return columns[task.name][rows] if task.name in columns else np.full(count, np.nan)

    for number, (names, pixels) in enumerate(
        preprocessor.decoded(images, layout.store.open, reader.batch_size)
    ):
        rows = slice(number * reader.batch_size, (number + 1) * reader.batch_size)
        yield pixels, MapLabels([labels_of(task, rows, len(names)) for task in tasks], checked=True)


def _per_image_labels(
    layout: Layout, preprocessor: DensePreprocessor, tasks: list[Task], source: Any
) -> dict[str, np.ndarray]:
    """By task, in the order of the layout's images."""
    tasks, reading = [task for task in tasks if not is_per_pixel(task)], Reading(**preprocessor.reading)
    if not tasks or not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise InputError(
            "Maps are read from the input's folders. --labels is a table, for tasks with one label an image."
        )
    wanted, index = set(label_columns(tasks, reading)), ImageNames(layout.store.path, layout.images())
    table = read_table(source, reading.options(verbatim=wanted, expected=wanted))
    column, present = preprocessor.file_column, dict[str, None]()
    table = index.rows_present(
        table, column if column and column in table else index.guess_column(table), present
    )
    labels = pd.DataFrame(read_labels(table, tasks, reading), list(present)).reindex(layout.images())
    return {task.name: labels[position].to_numpy() for position, task in enumerate(tasks)}


def _sources(stored: StoredModel, paths: list[Path]) -> dict[str, tuple[Opener, str]]:
    preprocessor = stored.preprocessor() if paths else None
    if not isinstance(preprocessor, DensePreprocessor):
        return {}
    return {name: source for path in paths for name, source in preprocessor.images_in(path).items()}


def _stems(names: list[str]) -> dict[str, str]:
    """Each image's path below the folder that holds them all. It keeps its suffix only to tell two apart."""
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
        image.putpalette(class_colours(256).tobytes())
        image.save(folder / name)
    else:
        Image.fromarray(values.astype(np.uint16)).save(folder / name)
    return name


def _as_name(text: str) -> str:
    name = text.translate(_NOT_IN_NAMES)
    return name.replace(".", "%2E") if name.startswith(".") or name == TABLE else name
