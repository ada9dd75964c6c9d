"""Maps as pictures to look at."""

import numpy as np

from mtg.tasks import Normals, Task

_GOLDEN_RATIO = (5**0.5 - 1) / 2  # as a step between hues, it keeps neighbouring classes far apart


def class_colours(count: int) -> np.ndarray:
    """uint8 of shape (count, 3). None is black, which stands for a missing label."""
    from matplotlib.colors import hsv_to_rgb  # slow to import

    number = np.arange(count)
    hsv = np.stack([number * _GOLDEN_RATIO % 1, 0.75 - 0.3 * (number % 2), 0.95 - 0.2 * (number % 3)], axis=1)
    return (255 * hsv_to_rgb(hsv)).astype(np.uint8)


def coloured(task: Task, values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """A map of shape (height, width, channels) as uint8 RGB. Numbers take their scale from `reference`."""
    from matplotlib import colormaps

    known, values = np.isfinite(values).all(axis=-1, keepdims=True), np.nan_to_num(values)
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
