"""A few test images with their true and predicted maps, for the run's page."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image

from mtg.data import TaskDataModule
from mtg.data.batch import tensors_of, to_device, to_model_input
from mtg.data.dense.colours import coloured
from mtg.data.seeding import seeded
from mtg.devices import exact_float32
from mtg.files.storage import replacing
from mtg.models.served import ServedModels
from mtg.tasks.per_pixel import is_per_pixel

_SAMPLES, _MOST_TASKS, _LONGEST_SIDE = 3, 12, 384


@torch.no_grad()
@exact_float32()
def write_samples(folder: Path, served_model: ServedModels, data: TaskDataModule) -> None:
    """Write PNGs into samples/ of the run's `folder`, from evenly spaced test images. Without maps, nothing."""
    shown = [(index, task) for index, task in enumerate(served_model.tasks) if is_per_pixel(task)][
        :_MOST_TASKS
    ]
    if not shown:
        return
    examples, device = data.examples, next(served_model.parameters()).device
    test = examples.splits["test"]
    for number, part in enumerate(np.array_split(test, min(_SAMPLES, len(test)))):
        rows = part[[len(part) // 2]]
        with seeded():
            inputs, targets = examples.labels.batch(examples.inputs[rows], rows)
        inputs = to_model_input(to_device(inputs, device))
        answers, pictures = (
            served_model(inputs),
            {"image": _as_picture(tensors_of(inputs)[0][0].cpu().numpy())},
        )
        for index, task in shown:
            true, answer = (
                tensors_of(targets)[index][0].numpy(),
                np.atleast_3d(answers[index][0].cpu().numpy()),
            )
            if task.class_count:
                answer = answer.argmax(axis=-1, keepdims=True)
            reference = true if np.isfinite(true).any() else answer
            pictures[f"{index}-true"] = coloured(task, true, reference)
            pictures[f"{index}-predicted"] = coloured(task, answer, reference)
        for name, pixels in pictures.items():
            image = Image.fromarray(pixels)
            image.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE), Image.Resampling.NEAREST)
            with replacing(folder / "samples" / f"{number}-{name}.png") as scratch:
                image.save(scratch, "PNG")


def _as_picture(channels: np.ndarray) -> np.ndarray:
    """A user's own source may give any number of channels, on any scale."""
    pixels = np.moveaxis(channels[:3] if len(channels) >= 3 else channels[[0, 0, 0]], 0, -1)
    low, high = min(pixels.min(), 0), max(pixels.max(), 1)
    return np.rint(255 * (pixels - low) / (high - low)).astype(np.uint8)
