"""NYUv2 and Cityscapes as MTAN and LibMTL store them: {train,val}/{image,label,depth,normal}/N.npy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mtg.data.columns.splits import TEST, VAL
from mtg.data.dense.folders import MapFolders
from mtg.data.dense.source import Dense
from mtg.errors import InputError


class NYUv2(Dense):
    """The tasks segmentation, depth and normal, with the papers' losses. Without normals, it is Cityscapes.

    The papers report on the folder val, so that is the test split, and a part of train validates. `maps`
    changes a task's settings or adds a task.

    >>> NYUv2("nyuv2", {"normal": None}).maps
    {'normal': None}
    """

    preset = "nyuv2"

    def _maps(self, folders: MapFolders) -> Mapping[str, Any]:
        names = folders.folders()
        maps: dict[str, Any] = {
            "segmentation": {
                "kind": "segmentation",
                "folder": "label_7" if "label_7" in names else "label",
                "classes": 13 if "normal" in names else 7,
                "ignore": -1,
            },
            "depth": {"kind": "depth", "standardise": False},
        }
        if "normal" in names:
            maps["normal"] = {"kind": "normals"}
        for name, entry in self.maps.items():
            maps[name] = maps.get(name, {}) | entry if isinstance(entry, dict) else entry
        return maps

    def _folder_splits(self, folders: MapFolders, images: list[str]) -> np.ndarray:
        if VAL not in folders.splits.values() or TEST in folders.splits.values():
            raise InputError(
                f"{self.root} must have the folders train and val, and no test, as MTAN and LibMTL store it. "
                "For other layouts, use the preset dense."
            )
        splits = super()._folder_splits(folders, images)
        return np.where(splits == VAL, TEST, splits)
