"""Draws a few test images with their true and predicted maps, for a run's page."""

import numpy as np
import torch

from mtg.data.batch import tensors_of, to_device, to_model_input
from mtg.data.examples import Examples
from mtg.data.seeding import seeded
from mtg.devices import exact_float32
from mtg.inference.map_files import class_colours
from mtg.layouts.served import ServedModels
from mtg.tasks import Normals, Task

_SAMPLES = 3
_MOST_TASKS_SHOWN = 12


@torch.no_grad()
@exact_float32()
def sample_pictures(model: ServedModels, examples: Examples) -> dict[str, np.ndarray]:
    """Draw evenly spaced test images and their maps, by name. A model without per-pixel tasks has none."""
    shown = [(index, task) for index, task in enumerate(model.tasks) if task.handler.per_pixel]
    if not shown:
        return {}
    test = examples.splits["test"]
    device = next(model.parameters()).device
    pictures = {}
    for number, part in enumerate(np.array_split(test, min(_SAMPLES, len(test)))):
        rows = part[[len(part) // 2]]
        with seeded():
            inputs, targets = examples.labels.batch(examples.inputs[rows], rows)
        inputs = to_model_input(to_device(inputs, device))
        answers = model(inputs)
        pictures[f"{number}-image"] = as_picture(tensors_of(inputs)[0][0].cpu().numpy())
        for index, task in shown[:_MOST_TASKS_SHOWN]:
            true = tensors_of(targets)[index][0].numpy()
            answer = np.atleast_3d(answers[index][0].cpu().numpy())
            if task.class_count:
                answer = answer.argmax(axis=-1, keepdims=True)
            reference = true if np.isfinite(true).any() else answer
            pictures[f"{number}-{index}-true"] = _coloured(task, true, reference)
            pictures[f"{number}-{index}-predicted"] = _coloured(task, answer, reference)
    return pictures


def as_picture(channels: np.ndarray) -> np.ndarray:
    """A user's own source may give any number of channels, on any scale."""
    pixels = np.moveaxis(channels[:3] if len(channels) >= 3 else channels[[0, 0, 0]], 0, -1)
    low = min(pixels.min(), 0)
    high = max(pixels.max(), 1)
    return np.rint(255 * (pixels - low) / (high - low)).astype(np.uint8)


def _coloured(task: Task, values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Colour a map of shape (height, width, channels) as uint8 RGB. Numbers take their scale from `reference`."""
    from matplotlib import colormaps  # slow to import

    known = np.isfinite(values).all(axis=-1, keepdims=True)
    values = np.nan_to_num(values)
    if task.class_count:
        numbers = np.array(task.options.get("values") or range(task.class_count)) % 256
        return class_colours(256)[numbers[values[..., 0].astype(np.int64)]] * known
    low, high = (-1, 1) if isinstance(task.handler, Normals) else (np.nanmin(reference), np.nanmax(reference))
    shades = ((values - low) / (high - low or 1)).clip(0, 1)
    if shades.shape[-1] == 1:
        colours = colormaps["viridis"](shades[..., 0])[..., :3]
    else:
        colours = np.pad(shades, [(0, 0), (0, 0), (0, 1)], constant_values=0.5)[..., :3]
    return (255 * colours).astype(np.uint8) * known
