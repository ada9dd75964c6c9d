"""New images for a model with per-pixel tasks."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mtg.data.dense.layout import IMAGE_SUFFIXES, Layout
from mtg.data.images.preprocessor import PicturePreprocessor
from mtg.data.images.store import Store, store_at


@dataclass(frozen=True)
class DensePreprocessor(PicturePreprocessor):
    """Also reads .npy images. In a folder that is laid out like the training data, it leaves the maps aside.

    >>> import numpy as np
    >>> np.save("room.npy", np.zeros((6, 8, 3), np.uint8))
    >>> next(DensePreprocessor([3, 4]).batches([Path("room.npy")], 1))[1].shape
    torch.Size([1, 3, 4, 3])

    Args:
        images: The name of the images' folder in training.
        maps: How training read each task's maps: its data.maps.
    """

    images: str = "image"
    maps: dict[str, Any] = field(default_factory=dict)

    def _listed(self, path: Path) -> tuple[Store, list[str]]:
        store = store_at(path)
        if (layout := Layout(store, self.images)).parts:
            return store, layout.images()
        names = [name for name in store.files if name.lower().endswith(IMAGE_SUFFIXES)]
        return (store, names) if names != store.names else super()._listed(path)
