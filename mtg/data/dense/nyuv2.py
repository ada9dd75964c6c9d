"""NYUv2 and Cityscapes as MTAN and LibMTL store them: {train,val}/{image,label,depth,normal}/N.npy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mtg.data.dense.layout import Layout
from mtg.data.dense.source import Dense
from mtg.data.tabular.splits import TEST, VAL
from mtg.errors import InputError


class NYUv2(Dense):
    """The tasks segmentation, depth and normal, with the papers' losses. Without normals, it is Cityscapes.

    The papers report on the folder val, so that is the test split, and a part of train validates. `maps`
    changes a task's settings or adds a task.

    >>> NYUv2("nyuv2", {"normal": None}).maps
    {'normal': None}
    """

    def _maps(self, layout: Layout) -> Mapping[str, Any]:
        folders = layout.folders()
        maps: dict[str, Any] = {
            "segmentation": {
                "kind": "segmentation",
                "folder": "label_7" if "label_7" in folders else "label",
                "classes": 13 if "normal" in folders else 7,
                "ignore": -1,
            },
            "depth": {"kind": "depth", "standardise": False},
        }
        if "normal" in folders:
            maps["normal"] = {"kind": "normals"}
        for name, entry in self.maps.items():
            maps[name] = maps.get(name, {}) | entry if isinstance(entry, dict) else entry
        return maps

    def _folder_splits(self, layout: Layout, images: list[str]) -> np.ndarray:
        if VAL not in layout.parts.values() or TEST in layout.parts.values():
            raise InputError(
                f"{self.root} must have the folders train and val, and no test, as MTAN and LibMTL store it. "
                "For other layouts, use the preset dense."
            )
        splits = super()._folder_splits(layout, images)
        return np.where(splits == VAL, TEST, splits)
