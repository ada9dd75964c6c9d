"""Which files go together: a folder of images, and a folder a task with maps of the same names."""

import logging
import posixpath
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from mtg.data.columns.splits import TEST, TRAIN, VAL
from mtg.data.dense.settings import MapSettings
from mtg.data.folders.store import Store
from mtg.data.images.decoding import IMAGES
from mtg.errors import InputError, listed
from mtg.files.cells import tidy

log = logging.getLogger(__name__)

IMAGE_SUFFIXES = (*IMAGES.suffixes, ".npy")

_SPLIT_FOLDERS = {
    "train": TRAIN,
    "training": TRAIN,
    "val": VAL,
    "valid": VAL,
    "validation": VAL,
    "test": TEST,
}


@dataclass(frozen=True)
class MapFiles:
    """An image with one task's map and mask, by their names in the store."""

    image: str
    map: str | None
    mask: str | None


class MapFolders:
    """The folders lie in the root, or in its folders train, val and test. A zip file may wrap them in one more."""

    def __init__(self, store: Store, image_folder: str) -> None:
        self.store, self._image_folder = store, image_folder.strip("/")
        common = posixpath.commonprefix(store.files).rpartition("/")[0]
        self._top = "" if self._parts_below("") or not common else f"{common}/"
        self.parts = self._parts_below(self._top)

    def images(self) -> list[str]:
        names = list(self._images.values())
        if not names:
            raise InputError(
                f"{self.store.path} has no images in a folder {self._image_folder!r}. Its folders are: "
                f"{listed(self.folders()) or 'none'}. Check the path, and data.images."
            )
        return names

    def folders(self) -> list[str]:
        """Those that lie beside the images."""
        below = (
            name.removeprefix(part)
            for part in self.parts or [self._top]
            for name in self.store.files
            if name.startswith(part)
        )
        return sorted({name.partition("/")[0] for name in below if "/" in name})

    def splits(self, images: Sequence[str]) -> list[int]:
        """By the folder that each lies in."""
        parts = {name: part for (part, _), name in self._images.items()}
        return [self.parts[parts[name]] for name in images]

    def has(self, settings: MapSettings) -> bool:
        return bool(self._listing(settings.map_folder))

    def files(self, settings: MapSettings, images: Sequence[str]) -> list[MapFiles]:
        """For each image, its map if it has one."""
        keys = {name: key for key, name in self._images.items()}
        maps = self._matched(settings.map_folder, settings)
        masks = self._matched(settings.mask, settings) if settings.mask else {}
        files = [MapFiles(name, maps.get(keys[name]), masks.get(keys[name])) for name in images]
        if settings.mask and (unmasked := [pair.map for pair in files if pair.map and not pair.mask]):
            raise InputError(f"{settings.mask} has no mask for {listed(unmasked)}. Give each map its mask.")
        if lacking := [pair.image for pair in files if not pair.map]:
            log.info("Images without a map of %r (%d), such as %s", settings.name, len(lacking), lacking[0])
        return files

    def _matched(self, folder: str, settings: MapSettings) -> dict[tuple[str, str], str]:
        found = self._by_stem(folder)
        if not found:
            raise InputError(
                f"{self.store.path} has no maps in a folder {folder!r}, for the task {settings.name!r}. Its folders "
                f"are: {listed(self.folders())}. Set data.maps.{settings.name}.folder, or leave the task out."
            )
        strays = [name for key, name in found.items() if key not in self._images]
        if len(strays) == len(found):
            raise InputError(
                f"No file in {folder} has an image's name: {strays[0]} is not named like {self.images()[0]}. "
                "Give each map its image's name, with any suffix."
            )
        if strays:
            log.warning("Maps without an image, so left out (%d), such as %s", len(strays), strays[0])
        return found

    @cached_property
    def _images(self) -> dict[tuple[str, str], str]:
        return self._by_stem(self._image_folder)

    def _by_stem(self, folder: str) -> dict[tuple[str, str], str]:
        """The files by their split folder and their path below `folder`, without the suffix."""
        found: dict[tuple[str, str], str] = {}
        for part, below, name in self._listing(folder):
            key = part, tidy(below.rpartition(".")[0])
            if key in found:
                raise InputError(f"{found[key]} and {name} differ only in their suffix. Remove one of them.")
            found[key] = name
        return found

    def _listing(self, folder: str, parts: Sequence[str] | None = None) -> list[tuple[str, str, str]]:
        """Each file's split folder, its path below `folder`, and its whole name."""
        starts = {part: f"{part}{folder.strip('/')}/" for part in (self.parts if parts is None else parts)}
        return [
            (part, name.removeprefix(start), name)
            for part, start in starts.items()
            for name in self.store.files
            if name.startswith(start) and name.lower().endswith(IMAGE_SUFFIXES)
        ]

    def _parts_below(self, top: str) -> dict[str, int]:
        splits = {f"{top}{name}/": split for name, split in _SPLIT_FOLDERS.items()}
        found = {part: split for part, split in splits.items() if self._listing(self._image_folder, [part])}
        return found or ({top: TRAIN} if self._listing(self._image_folder, [top]) else {})
