"""Predicted maps as files to keep, and as pictures to look at."""

import logging
import os
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from PIL import Image

from mtg.data.batch import tensors_of, to_device, to_model_input
from mtg.data.dense.maps import resized
from mtg.data.examples import Examples
from mtg.data.seeding import seeded
from mtg.devices import exact_float32
from mtg.errors import InputError
from mtg.layouts.served import ServedModels
from mtg.tasks import Normals, Task

log = logging.getLogger(__name__)

_TABLE = "predictions.csv"
_NOT_IN_NAMES = {ord(character): f"%{ord(character):02X}" for character in '%/\\:*?"<>|\0'}
_SAMPLES, _MOST_TASKS_SHOWN = 3, 12
_FEWEST_GREYS_APART = 16
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # as a step between hues, it keeps neighbouring classes far apart


@contextmanager
def saving_maps(
    predictions: Iterable[pd.DataFrame],
    tasks: Sequence[Task],
    out: Path,
    sizes: Mapping[str, Callable[[], tuple[int, int]]],
) -> Iterator[tuple[Iterable[pd.DataFrame], Path]]:
    """Write a new folder, whole or not at all. Gives the predictions with a name for each map, and their file."""
    if out.suffix.lower() in (".csv", ".tsv", ".parquet"):
        raise InputError(
            f"This model predicts maps, so --out names a new folder, not a table like {out.name}."
        )
    if out.exists() and not (out.is_dir() and not any(out.iterdir())):
        raise InputError(f"{out} exists, and is never overwritten. Remove it, or choose another --out.")
    stems, folder = _stems(list(sizes)), out.absolute()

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
        (scratch := Path(hidden) / "maps").mkdir()
        yield map(written, predictions), scratch / _TABLE
        if folder.exists():  # it is empty, and may be someone's working folder
            for part in scratch.iterdir():
                part.rename(folder / part.name)
        else:
            scratch.rename(folder)
    log.info("Wrote the maps to %s", out)


@torch.no_grad()
@exact_float32()
def sample_pictures(model: ServedModels, examples: Examples) -> dict[str, np.ndarray]:
    """Evenly spaced test images, with their true and predicted maps."""
    shown = [(index, task) for index, task in enumerate(model.tasks) if task.handler.per_pixel]
    test, device, pictures = examples.splits["test"], next(model.parameters()).device, {}
    for number, part in enumerate(np.array_split(test, min(_SAMPLES, len(test)))):
        rows = part[[len(part) // 2]]
        with seeded():
            inputs, targets = examples.labels.batch(examples.inputs[rows], rows)
        inputs = to_model_input(to_device(inputs, device))
        answers = model(inputs)
        pictures[f"{number}-image"] = _as_picture(tensors_of(inputs)[0][0].cpu().numpy())
        for index, task in shown[:_MOST_TASKS_SHOWN]:
            true, answer = (
                tensors_of(targets)[index][0].numpy(),
                np.atleast_3d(answers[index][0].cpu().numpy()),
            )
            if task.class_count:
                answer = answer.argmax(axis=-1, keepdims=True)
            reference = true if np.isfinite(true).any() else answer
            pictures[f"{number}-{index}-true"] = _coloured(task, true, reference)
            pictures[f"{number}-{index}-predicted"] = _coloured(task, answer, reference)
    return pictures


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
        if max(known) < _FEWEST_GREYS_APART * task.class_count:  # as greys, they would look alike
            image.putpalette(_palette(task).tobytes())
        image.save(folder / name)
    else:
        Image.fromarray(values.astype(np.uint16)).save(folder / name)
    return name


def _as_name(text: str) -> str:
    name = text.translate(_NOT_IN_NAMES)
    return name.replace(".", "%2E") if name.startswith(".") or name == _TABLE else name


def _as_picture(channels: np.ndarray) -> np.ndarray:
    """A user's own source may give any number of channels, on any scale."""
    pixels = np.moveaxis(channels[:3] if len(channels) >= 3 else channels[[0, 0, 0]], 0, -1)
    low, high = min(pixels.min(), 0), max(pixels.max(), 1)
    return np.rint(255 * (pixels - low) / (high - low)).astype(np.uint8)


def _palette(task: Task) -> np.ndarray:
    """The colours of the task's own files, where they stand for its classes."""
    colours, palette = task.options.get("colours", [])[:256], _class_colours(256)
    palette[: len(colours)] = np.reshape(colours, (-1, 3))
    return palette


def _class_colours(count: int) -> np.ndarray:
    """uint8 of shape (count, 3). None is black, which stands for a missing label."""
    from matplotlib.colors import hsv_to_rgb  # slow to import

    number = np.arange(count)
    hsv = np.stack([number * _GOLDEN_RATIO % 1, 0.75 - 0.3 * (number % 2), 0.95 - 0.2 * (number % 3)], axis=1)
    return (255 * hsv_to_rgb(hsv)).astype(np.uint8)


def _coloured(task: Task, values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """A map of shape (height, width, channels) as uint8 RGB. Numbers take their scale from `reference`."""
    from matplotlib import colormaps

    known, values = np.isfinite(values).all(axis=-1, keepdims=True), np.nan_to_num(values)
    if task.class_count:
        numbers = np.array(task.options.get("values") or range(task.class_count)) % 256
        return _class_colours(256)[numbers[values[..., 0].astype(np.int64)]] * known
    low, high = (-1, 1) if isinstance(task.handler, Normals) else (np.nanmin(reference), np.nanmax(reference))
    shades = ((values - low) / (high - low or 1)).clip(0, 1)
    if shades.shape[-1] == 1:
        colours = colormaps["viridis"](shades[..., 0])[..., :3]
    else:
        colours = np.pad(shades, [(0, 0), (0, 0), (0, 1)], constant_values=0.5)[..., :3]
    return (255 * colours).astype(np.uint8) * known
